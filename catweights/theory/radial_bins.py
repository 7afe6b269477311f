"""Bins in comoving separation, and the fiducial geometry that defines them."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import j0, j1, roots_legendre

from catweights.base.arrays import ARCMIN, Array, midpoints, ratio, remembered, subdivide
from catweights.base.messages import InputError, log
from catweights.config.values import Cosmology, MeasureChoices
from catweights.probes import RADIUS, Axis
from catweights.theory.bins import MULTIPOLES, AngularBins, disc_power, hankel_matrices
from catweights.theory.cosmology import universe
from catweights.theory.distributions import Distribution
from catweights.theory.observables import Observables
from catweights.theory.projected import (
    ShellPower,
    ShellProjection,
    beyond_pi_max,
    effective_depth,
    fiducial_inverse_critical,
    log_grid,
)
from catweights.theory.spectra import Projection
from catweights.theory.survey import Geometry, SourceBin, Survey, known
from catweights.theory.tracers import CELL

_RING_POINTS, _DISC_POINTS = 5, 24
_LENSING_POINTS = 600


@dataclass(frozen=True, kw_only=True)
class RadialBins(AngularBins):
    """Annuli between comoving separations in Mpc/h.

    Attributes:
        distance: that of the lenses' mean redshift, from which the footprint's edges are seen.
        radial: the share of a thin shell's integral constraint that w_p has. It is 1 if the randoms
            take the lenses' own redshifts, and 2 π_max / L if only the mean over a depth L is.
    """

    distance: float
    radial: float

    axis: ClassVar[Axis] = RADIUS
    widest: ClassVar[float] = np.inf

    @property
    def unit_angle(self) -> float:
        return 1 / self.distance

    @property
    def constrained_share(self) -> float:
        return self.radial

    def pairs_per_area(self, survey: Survey, lenses: Distribution) -> float:
        """That is for each Mpc/h along the line of sight."""
        volumes = np.diff(universe(survey.cosmology).distance(lenses.edges) ** 3) / 3
        return float(self.distance**2 * np.sum(lenses.scaled_to(1).counts ** 2 / volumes))

    def source_weight(self, survey: Survey, lenses: Distribution, source: SourceBin) -> float:
        z = midpoints(lenses.edges)
        inverse = fiducial_inverse_critical(known(survey.geometry), source.nz, z)
        wider = self.distance / universe(survey.cosmology).distance(z)
        return float(np.average((inverse * wider) ** 2, weights=lenses.counts))

    def for_own_randoms(self, survey: Survey, by_slice: bool) -> Self:
        depths = np.diff(universe(survey.cosmology).distance(survey.z_edges))
        depth = float(survey.shares @ depths) if by_slice else effective_depth(survey)
        return replace(self, radial=min(2 * known(survey.geometry).pi_max / depth, 1))

    def metadata(self, survey: Survey) -> dict[str, object]:
        geometry = known(survey.geometry)
        units = {"r": RADIUS.unit, "w_p": RADIUS.unit, "delta_sigma": "h Msun/pc^2, comoving"}
        return {"pi_max": geometry.pi_max, "distances_from": geometry.cosmology, "units": units}

    def power(self, projection: Projection) -> ShellPower:
        """Return the power that gives w_p and ΔΣ in each ring."""
        assert isinstance(projection, ShellProjection)
        nodes, weights = roots_legendre(_RING_POINTS)
        radii = self.lows[:, None] * (self.highs / self.lows)[:, None] ** ((nodes + 1) / 2)
        by_area = weights * radii**2 / np.sum(weights * radii**2, axis=1, keepdims=True)
        angles = radii / projection.distance[:, None, None]
        # The nearest shells of a sample that starts at z = 0 hold no pairs so far apart.
        grid, spline = log_grid(np.minimum(angles, 2) / ARCMIN)
        # The grid's last point is the integral constraint, which ΔΣ does not have.
        constraint = np.outer([1, 0], self.window())[..., None]
        matrices = np.concatenate([hankel_matrices(grid, grid), constraint], axis=-1)
        angular = projection.angular_power(MULTIPOLES).transformed(matrices)
        to_points = np.einsum("sbrg,br->sgb", spline, by_area)
        to_points = np.pad(to_points, [(0, 0), (0, 1), (0, 0)], constant_values=-self.radial)
        beyond = (self._beyond(projection, angles) * by_area).sum(axis=-1)
        if self.area:
            apart, pairs = self._pairs_in_discs()
            everywhere = np.broadcast_to(apart, (len(angles), len(apart)))
            beyond -= self.radial * (self._beyond(projection, everywhere) @ pairs)[..., None]
        return ShellPower(**vars(angular), to_points=to_points, beyond=beyond)

    def _pairs_in_discs(self) -> tuple[Array, Array]:
        """Return angles in radians, and the share of a typical region's pairs at each."""
        radius = (self.parts[:, 1] @ (self.parts[:, 0] / np.pi) ** -1) ** -0.5
        nodes, weights = roots_legendre(_DISC_POINTS)
        # Half the separation over the radius. Its square root is sampled, to resolve small ones.
        x = ((nodes + 1) / 2) ** 2
        pairs = weights * x**1.5 * (np.arccos(x) - x * np.sqrt(1 - x**2))
        return 2 * radius * x, pairs / pairs.sum()

    @staticmethod
    def _beyond(projection: ShellProjection, angles: Array) -> Array:
        """Return Δw_p at angles (shells, ...), for the true distances and in the fiducial ones."""
        z, background, survey = projection.z, projection.universe, projection.survey
        stretch = background.distance_slope(z) / projection.slope
        radii = angles.reshape(len(z), -1) * background.distance(z)[:, None]
        pi_max = projection.geometry.pi_max * stretch
        terms = beyond_pi_max(survey.cosmology, z, radii, pi_max, survey.model.rsd)
        return np.asarray(terms / stretch[:, None]).reshape(3, *angles.shape)

    def covariance(self, projection: Projection, observables: Observables) -> Array:
        """Add to each shell's own terms the one in P_gm², which links the shells at one ℓ."""
        assert isinstance(projection, ShellProjection)
        matrix = super().covariance(projection.for_rings(self._kept), observables)
        weights, probes = projection.shell_weights(observables.profiles, observables.pairs)
        edges = np.geomspace(1, 60 * self.distance / self.lows.min(), _LENSING_POINTS + 1)
        k = np.sqrt(edges[1:] * edges[:-1])[:, None] / projection.distance
        bessel = _averaged_j2(k, np.append(self.lows, self.highs[-1]))
        shear = bessel * (projection.cross_power(k) / projection.distance**2)[..., None]
        lensing = np.vstack([np.zeros(len(projection.z)), projection.inverse_critical])
        by_shell = observables.mixing @ (weights * ratio(1, lensing[probes]))
        # Each observable's lenses with the sources of each bin: (probes, ℓ, observables, bins).
        crossed = np.array([by_shell * each @ shear for each in lensing])[observables.sources + 1]
        measure = np.diff(edges**2) / (4 * np.pi)
        term = np.einsum("qlpa,plqb,l->paqb", crossed, crossed, measure, optimize=True)
        term *= observables.dilution(projection)[:, None, :, None] / projection.survey.area
        if sky := projection.survey.sky:
            term *= np.average(sky.pair_excess(projection.z)[1], weights=projection.lenses)
        return np.asarray(matrix + self.with_edges(term))

    def _averaged_bessel(self, wavenumber: Array) -> list[Array]:
        """Undo `with_edges` for w_p's long modes, which lost pairs would only have sampled again.

        The change comes where half a wavelength is the separation.
        """
        clustering, lensing = super()._averaged_bessel(wavenumber)
        if self.completeness is not None:
            x = wavenumber[..., None] * np.sqrt(self.lows * self.highs) * self.unit_angle
            clustering *= np.sqrt(self.completeness) ** np.exp(-((x / np.pi) ** 2))
        return [clustering, lensing]

    def _kept(self, wavenumber: Array) -> Array:
        """What a mode adds to the mean density is taken out, and so does not scatter w_p."""
        lost = sum(share * disc_power(wavenumber, area) for area, share in self.parts)
        return np.asarray(1 - self.radial * lost)


@remembered
def _averaged_j2(k: Array, edges: Array) -> Array:
    x = k[..., None] * edges
    return np.asarray(np.diff(-x * j1(x) - 2 * j0(x)) / np.diff(x**2 / 2))


def bins_of(
    edges: Array, survey: Survey, area: float | None = None, radial: float = 0.0
) -> AngularBins:
    """Return the bins between some edges, in the unit of the survey's statistics."""
    if survey.geometry is None:
        return AngularBins(edges[:-1], edges[1:], area)
    return RadialBins(edges[:-1], edges[1:], area, distance=survey.geometry.distance, radial=radial)


NO_W_P = (
    "w_p needs each pair's separation along the line of sight, and photometric redshifts blur that "
    "by as much as pi_max"
)
# Of a source bin's largest ⟨1/Σ_c⟩. Below it, ΔΣ is noise divided by almost nothing.
_LEAST_EFFICIENCY = 1e-3
_LARGEST_FLAT_ERROR = 0.02
# In Mpc/h. Structure averages out over this depth, and a survey's selection is still resolved.
_SMOOTHING = 120.0


def with_distances(survey: Survey, cosmology: Cosmology, pi_max: float) -> Survey:
    """Return the survey as measured in a cosmology, without pairs that have no lensing."""
    mean = np.mean(survey.slice_redshifts) if survey.true_nz else survey.lenses.mean
    geometry = Geometry(cosmology, pi_max, float(universe(cosmology).distance(np.array(mean))))
    survey, sources = replace(survey, geometry=geometry), []
    z = survey.slice_redshifts if survey.has_published_shells else midpoints(survey.z_edges)
    for source in survey.sources:
        efficiency = fiducial_inverse_critical(geometry, source.nz, z)
        blind = np.flatnonzero(efficiency <= _LEAST_EFFICIENCY * efficiency.max()).tolist()
        sources.append(replace(source, unused_slices=(*sorted({*source.unused_slices, *blind}),)))
    return replace(survey, sources=tuple(sources))


def with_geometry(survey: Survey, settings: MeasureChoices) -> Survey:
    """Return a run's survey with its fiducial distances, and say what it cannot measure."""
    survey = with_distances(survey, survey.cosmology, settings.pi_max)
    if survey.is_photometric:
        log.warning(
            'Only ΔΣ is weighted and measured: %s. For clustering, use statistics = "angular".',
            NO_W_P,
        )
    if message := wide_angle_message(survey, settings.r_mpc_h[1]):
        log.warning("%s", message)
    for source in survey.sources:
        if len(source.unused_slices) == survey.slices:
            raise InputError(
                f"Source {source.title} lies wholly in front of its lenses, so it has no ΔΣ. "
                "Remove it from [sources] nz_bin, or check its n(z)."
            )
    return in_shells(survey)


def flat_sky_error(survey: Survey, radii: Array, lens: int = 0) -> Array:
    """Return the share by which a slice's ΔΣ is below the flat-sky model, at each R.

    A ray passes nearest to a lens at χ cos θ, where the lensing is weaker by about that factor.
    Near lenses have as many pairs as far ones, since ⟨1 / Σ_c⟩ / χ hardly changes.
    """
    lenses = survey.lenses.rebinned(subdivide(survey.z_edges[lens : lens + 2], CELL / 4))
    if survey.has_published_shells:
        lenses = survey.true_nz[lens].fine
    sines = radii[:, None] / universe(survey.cosmology).distance(midpoints(lenses.edges))
    return np.asarray(1 - np.sqrt(np.maximum(1 - sines**2, 0)) @ lenses.scaled_to(1).counts)


def wide_angle_message(survey: Survey, largest: float, lens: int = 0) -> str:
    """Return what is wrong with a flat-sky ΔΣ at separations up to `largest` Mpc/h, if anything."""
    radii = np.append(np.arange(1, largest), largest)
    errors = flat_sky_error(survey, radii, lens)
    if errors[-1] <= _LARGEST_FLAT_ERROR:
        return ""
    allowed = radii[errors <= _LARGEST_FLAT_ERROR].max(initial=1)
    mend = f"Lower [measure] r_mpc_h to {allowed:.0f}, or raise the first of [lenses] z_edges"
    if survey.has_published_shells:
        mend = f"Keep its bins within {allowed:.0f} Mpc/h, by [data] delta_sigma"
    return (
        f"{largest:g} Mpc/h is a wide angle for the nearest lenses, where the flat-sky model makes "
        f"slice {lens + 1}'s ΔΣ {errors[-1]:.0%} too high. {mend}."
    )


def in_shells(survey: Survey) -> Survey:
    """Return the survey with a coarse n(z), if each of its cells is a shell of w_p's model."""
    if not survey.has_pi:
        return survey
    return replace(survey, lenses=survey.lenses.rebinned(subdivide(survey.z_edges, CELL)))


def with_smooth_density(survey: Survey) -> Survey:
    """Return the survey without the noise and the structures in its n̄(z), to design weights for.

    Weights that fell wherever the survey happens to be dense would erase part of the signal.
    ln n̄ is fitted around each distance by a parabola, which keeps a peak or a steep fall. Angular
    statistics average over a slice, and keep their n(z).
    """
    lenses = survey.lenses
    edges = universe(survey.cosmology).distance(lenses.edges)
    distance, volumes, is_filled = midpoints(edges), np.diff(edges**3), lenses.counts > 0
    if not survey.geometry or is_filled.sum() < 4:
        return survey
    logs, counts = np.log((lenses.counts / volumes)[is_filled]), lenses.counts.copy()
    for index in np.flatnonzero(is_filled):
        apart = (distance[is_filled] - distance[index]) / _SMOOTHING
        weights = np.sqrt(lenses.counts[is_filled]) * np.exp(-(apart**2) / 4)
        terms = np.vander(apart, 3) * weights[:, None]
        counts[index] = volumes[index] * np.exp(np.linalg.lstsq(terms, logs * weights)[0][-1])
    smooth = Distribution(lenses.edges, counts)
    before, after = (each.rebinned(survey.z_edges).counts for each in (lenses, smooth))
    return replace(survey, lenses=smooth, shot_noise_sr=survey.shot_noise * before / after)
