"""The analytic error of w_p, against that of a Gaussian field in a finite cone."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import fft

from catweights.base.arrays import bin_index
from catweights.config.sections import MeasureSettings
from catweights.mock.settings import MockSettings
from catweights.theory.cosmology import universe
from catweights.theory.observables import wide_observables
from catweights.theory.projected import projection_of
from catweights.theory.radial_bins import bins_of, with_geometry

CELL, MARGIN, SHELL = 8.0, 150.0, 25.0
# Within these radii the grid has 5, 13, 37 and 97 cells, so that each ring has its true area.
EDGES = CELL * np.sqrt(np.array([5, 13, 37, 97]) / np.pi)
# Draws times cells. They give each error to about 2.5%.
EFFORT = 1.6e7
FLUX_LIMITED = {"flux_limited": True, "nbar": 2e-5, "bias": 1.3}


class GriddedCone:
    """Landy and Szalay's w_p as a quadratic form δᵀAδ, with Kaiser's power along the first axis.

    With δ = Mx for white noise x, its variance is 2 tr (MᵀAM)², which is 2 ⟨|MᵀAMx|²⟩.
    """

    def __init__(self, survey, z, weights):
        matter, half = universe(survey.cosmology), np.sqrt(survey.area) / 2
        edges = matter.distance(survey.lenses.edges)
        far = matter.distance(z[weights > 0]).max() + CELL
        sides = np.array([far - edges[0] + 40, 2 * half * far, 2 * half * far])
        self.shape = [fft.next_fast_len(int(each), True) for each in (sides + MARGIN) / CELL]
        depth, x, y = CELL * np.indices(self.shape)
        depth, x, y = depth + edges[0] - 40, x - sides[1] / 2, y - sides[2] / 2
        distance = np.sqrt(depth**2 + x**2 + y**2)
        is_seen = (abs(np.arctan2(x, depth)) < half) & (abs(np.arcsin(y / distance)) < half)
        nbar = np.append(survey.lenses.counts / np.diff(edges**3 / 3), 0)
        nbar = nbar[bin_index(edges, distance)] * is_seen
        redshift = np.interp(distance, edges, survey.lenses.edges)
        self.window = nbar * np.interp(redshift, z, weights)
        self.noise = np.where(nbar > 0, nbar * CELL**3, np.inf) ** -0.5
        self.shells = (distance / SHELL).astype(int)

        mean = np.array([np.average(redshift, weights=self.window**2)])
        along, kx, ky = np.ix_(*(2 * np.pi * fft.fftfreq(n, CELL) for n in self.shape))
        ky = ky[..., : ky.size // 2 + 1]
        k, table = np.sqrt(along**2 + kx**2 + ky**2).clip(1e-5), np.geomspace(1e-5, 1, 2000)
        power = np.interp(k, table, matter.power(table[:, None], mean)[:, 0])
        bias = survey.bias.at(mean, matter) + matter.growth_rate(mean) * (along / k) ** 2
        self.amplitude = bias * np.sqrt(power / CELL**3)

        pi, sx, sy = np.ix_(*(fft.fftfreq(n, 1 / (n * CELL)) for n in self.shape))
        widths = np.clip(survey.geometry.pi_max + CELL / 2 - abs(pi), 0, CELL)
        pairs = self.filtered(self.window, fft.rfftn(self.window).conj())
        rings = np.array([bin_index(EDGES, np.hypot(sx, sy)) == n for n in range(len(EDGES) - 1)])
        rr = (pairs * rings).sum(axis=(2, 3), keepdims=True)
        self.forms = [fft.rfftn(each).real for each in rings * widths / rr.clip(1e-30)]
        self.completeness = rr[:, 0, 0, 0] / rings.sum(axis=(1, 2, 3)) / pairs.max()

    def filtered(self, field, modes):
        return fft.irfftn(fft.rfftn(field) * modes, self.shape)

    def covariance(self, are_copied):
        """Randoms that copy the lenses' redshifts take out each shell's mean."""
        groups = (self.shells * are_copied).ravel()
        totals = np.bincount(groups, self.window.ravel()).clip(1e-30)

        def contrast(field):
            means = np.bincount(groups, (self.window * field).ravel()) / totals
            return self.window * (field - means[groups].reshape(self.shape))

        generator, products = np.random.default_rng(0), []
        for _ in range(round(EFFORT / self.window.size)):
            signal, noise = generator.standard_normal((2, *self.shape))
            seen = contrast(self.filtered(signal, self.amplitude) + self.noise * noise)
            backs = [contrast(self.filtered(seen, form)) for form in self.forms]
            parts = [(self.filtered(each, self.amplitude), self.noise * each) for each in backs]
            rows = np.reshape(parts, (len(parts), -1))
            products.append(2 * rows @ rows.T)
        return np.mean(products, axis=0)


@pytest.mark.parametrize(
    ("keys", "z_max", "pi_max", "are_copied"),
    [
        (FLUX_LIMITED | {"area_deg2": 400}, 1, 60, False),
        (FLUX_LIMITED | {"area_deg2": 400}, 1, 60, True),
        (FLUX_LIMITED | {"area_deg2": 100}, 1, 60, True),
        (FLUX_LIMITED | {"area_deg2": 400}, 0.15, 60, True),
        ({"nbar": 3e-4, "bias": 2.0, "area_deg2": 200}, 1, 100, True),
    ],
)
def test_the_error_of_w_p_is_that_of_a_gaussian_field(keys, z_max, pi_max, are_copied):
    settings = MeasureSettings(statistics="projected", pi_max=pi_max)
    survey = with_geometry(MockSettings(projected=True, **keys).survey(), settings)
    projection = projection_of(survey)
    fkp = (projection.z < z_max) / (1 + 5000 / projection.shot_noise)
    cone = GriddedCone(survey, projection.z, fkp)
    rings = replace(bins_of(EDGES, survey, survey.area, radial=1), completeness=cone.completeness)
    if not are_copied:
        rings = rings.for_independent_randoms(survey, by_slice=False)
    wide = wide_observables(projection, [(fkp, survey.probes[0])])
    (found,) = rings.block_covariance(projection, wide)
    true = cone.covariance(are_copied)
    np.testing.assert_allclose(np.sqrt(np.diag(found)), np.sqrt(np.diag(true)), 0.12)
    # The mean χ² rests on the differences between bins, which their errors do not test.
    chi2 = np.trace(np.linalg.solve(found, true))
    assert np.sqrt(len(true) / chi2) == pytest.approx(1, abs=0.12)
