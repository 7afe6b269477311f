"""The bins of w_p and ΔΣ, in comoving separation, and the fiducial geometry that defines them."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import roots_legendre

from catweights.base.arrays import ARCMIN, Array, midpoints, remembered, subdivide
from catweights.base.messages import InputError, log
from catweights.config.values import Cosmology, MeasureChoices
from catweights.probes import RADIUS, Axis
from catweights.theory.bins import (
    MULTIPOLES,
    AngularBins,
    averaged_bessel,
    disc_power,
    hankel_matrices,
)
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

NO_W_P = (
    "w_p needs each pair's separation along the line of sight, and photometric redshifts blur that "
    "by as much as pi_max"
)
# Of a source bin's largest ⟨1/Σ_c⟩. Below it, ΔΣ is noise divided by almost nothing.
_LEAST_EFFICIENCY = 1e-3
_LARGEST_FLAT_ERROR = 0.02
# In Mpc/h. Structure averages out over this depth, and a survey's selection is still resolved.
_SMOOTHING = 120.0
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
        """It is χ̄² Σ f² / V for each Mpc/h in π, where a shell of volume V has the share f."""
        volumes = np.diff(universe(survey.cosmology).distance(lenses.edges) ** 3) / 3
        return float(self.distance**2 * np.sum(lenses.scaled_to(1).counts ** 2 / volumes))

    def source_weight(self, survey: Survey, lenses: Distribution, source: SourceBin) -> float:
        """It is the lenses' mean of (χ̄ / χ Σ_c)², since a nearer ring is wider on the sky."""
        z = midpoints(lenses.edges)
        inverse = fiducial_inverse_critical(known(survey.geometry), source.nz, z)
        wider = self.distance / universe(survey.cosmology).distance(z)
        return float(np.average((inverse * wider) ** 2, weights=lenses.counts))

    def for_independent_randoms(self, survey: Survey, by_slice: bool) -> Self:
        depths = np.diff(universe(survey.cosmology).distance(survey.z_edges))
        depth = float(survey.shares @ depths) if by_slice else effective_depth(survey)
        return replace(self, radial=min(2 * known(survey.geometry).pi_max / depth, 1))

    def metadata(self, survey: Survey) -> dict[str, object]:
        geometry = known(survey.geometry)
        units = {"r": RADIUS.unit, "w_p": RADIUS.unit, "delta_sigma": "h Msun/pc^2, comoving"}
        return {"pi_max": geometry.pi_max, "distances_from": geometry.cosmology, "units": units}

    # The mean.

    def power(self, projection: Projection) -> ShellPower:
        """Return the power that gives w_p and ΔΣ in each ring.

        The angular correlations are computed on one grid of angles. Each shell interpolates them
        to a few radii in each ring, and averages those by area.
        """
        assert isinstance(projection, ShellProjection)
        nodes, weights = roots_legendre(_RING_POINTS)
        radii = self.lows[:, None] * (self.highs / self.lows)[:, None] ** ((nodes + 1) / 2)
        by_area = weights * radii**2 / np.sum(weights * radii**2, axis=1, keepdims=True)
        angles = radii / projection.distance[:, None, None]
        # The nearest shells of a sample that starts at z = 0 hold no pairs so far apart.
        grid, spline = log_grid(np.minimum(angles, 2) / ARCMIN)
        to_rings = np.einsum("sbrg,br->sgb", spline, by_area)

        # The integral constraint is one more point after the grid, which every ring subtracts.
        hankel = hankel_matrices(grid, grid)
        matrices = [
            np.hstack([hankel[statistic.bessel_order], self.integral_constraint(statistic)])
            for statistic in projection.survey.statistics
        ]
        to_rings = np.pad(to_rings, [(0, 0), (0, 1), (0, 0)], constant_values=-self.radial)
        angular = projection.angular_power(MULTIPOLES).transformed(np.array(matrices))

        # The term from a finite π_max has an integral constraint too: its mean over all pairs.
        beyond = (_beyond_pi_max(projection, angles) * by_area).sum(axis=-1)
        if self.area:
            apart, shares = self._pairs_in_disc()
            mean = _beyond_pi_max(projection, np.tile(apart, (len(angles), 1))) @ shares
            beyond -= self.radial * mean[..., None]
        return ShellPower(**vars(angular), to_points=to_rings, beyond=beyond)

    def _pairs_in_disc(self) -> tuple[Array, Array]:
        """Return some angles in radians, and the share of the pairs in a typical region at each.

        The region is a disc of radius r. Two random points in it are 2 r x apart with a chance
        that goes as x (arccos x - x √(1 - x²)) dx.
        """
        areas, shares = self.parts.T
        # An integral constraint goes roughly as 1 / area, so the typical area is the harmonic mean.
        radius = np.sqrt(1 / (shares @ (1 / areas)) / np.pi)
        # The nodes are in √x, to resolve small separations. So dx brings one more factor of √x.
        nodes, weights = roots_legendre(_DISC_POINTS)
        x = ((nodes + 1) / 2) ** 2
        pairs = weights * x**1.5 * (np.arccos(x) - x * np.sqrt(1 - x**2))
        return 2 * radius * x, pairs / pairs.sum()

    # The covariance.

    def covariance(self, projection: Projection, observables: Observables) -> Array:
        """Return the terms within each shell, plus the one of ΔΣ that links the shells."""
        assert isinstance(projection, ShellProjection)
        within = super().covariance(projection, observables)
        return np.asarray(within + self._between_shells(projection, observables))

    def _pair_covariance(
        self, projection: Projection, profiles: Array, pairs: Array, ell: Array | None
    ) -> Array:
        assert isinstance(projection, ShellProjection)
        if ell is None:
            spectra = projection.shell_spectra(None)
        else:
            spectra = projection.ring_spectra(ell, self._kept)
        return projection.covariance_within_shells(profiles, pairs, spectra)

    def _between_shells(self, projection: ShellProjection, observables: Observables) -> Array:
        """Return ∫ ℓ dℓ / (2πΩ) C(g, κ′) J₂ C(g′, κ) J₂′ for two ΔΣ: (rows, bins, rows, bins).

        The lenses g of one shear the sources κ′ of the other, and the other way round. That holds
        at each true multipole ℓ = kχ, however far apart the two shells are.
        """
        survey = projection.survey
        edges = np.geomspace(1, 60 * self.distance / self.lows.min(), _LENSING_POINTS + 1)
        shear = _ring_shears(projection, edges, np.append(self.lows, self.highs[-1]))
        weights = projection.crossed_weights(observables.profiles, observables.pairs)
        by_probe = np.array([observables.mixing @ of_probe @ shear for of_probe in weights])
        # Element [q, ℓ, p, bin] is of the lenses of row p with the sources of row q.
        crossed = by_probe[observables.probes]
        measure = np.diff(edges**2) / (4 * np.pi)
        term: Array = np.einsum("qlpa,plqb,l->paqb", crossed, crossed, measure, optimize=True)
        if survey.sky:
            _, of_lensing = survey.sky.pair_excess(projection.z)
            term *= np.average(of_lensing, weights=projection.lenses)
        return np.asarray(term * observables.dilution(survey)[:, None, :, None] / survey.area)

    def _averaged_bessel(self, order: int, wavenumber: Array) -> Array:
        """Return Jₙ averaged over each ring, with w_p's J₀ lowered for modes longer than the ring.

        `block_covariance` divides by the completeness c, since edges lose pairs. That is right for
        short modes. But the pairs that are left sample a long mode just as well, so there J₀ is
        multiplied by √c, which cancels it. The exponent exp(-(kθ / π)²) goes from 1 to 0 where half
        a wavelength equals the separation.
        """
        bessel = super()._averaged_bessel(order, wavenumber)
        if order == 0 and self.completeness is not None:
            is_long = np.exp(-((wavenumber[..., None] * self.middle_angles / np.pi) ** 2))
            bessel = bessel * np.sqrt(self.completeness) ** is_long
        return bessel

    def _kept(self, wavenumber: Array) -> Array:
        """Return the share of a mode at ℓ + ½ that still scatters w_p.

        The rest only moves the survey's mean density, which the estimator divides out.
        """
        lost = sum(share * disc_power(wavenumber, area) for area, share in self.parts)
        return np.asarray(1 - self.radial * lost)


@remembered
def _ring_shears(projection: ShellProjection, edges: Array, radii: Array) -> Array:
    """Return ρ̄ P_gm J₂ / χ² between some edges in ℓ and some radii: (ℓ, shells, rings)."""
    k = np.sqrt(edges[1:] * edges[:-1])[:, None] / projection.distance
    bessel = averaged_bessel(2, k[..., None] * radii)
    return np.asarray(bessel * (projection.cross_power(k) / projection.distance**2)[..., None])


def _beyond_pi_max(projection: ShellProjection, angles: Array) -> Array:
    """Return the terms of `beyond_pi_max` at angles (shells, ...) in radians: (3, shells, ...).

    The angles and π_max are turned into the model's distances, and the result back into the
    fiducial ones that the data were measured with.
    """
    z, background, survey = projection.z, projection.universe, projection.survey
    stretch = background.distance_slope(z) / projection.slope
    radii = angles.reshape(len(z), -1) * background.distance(z)[:, None]
    pi_max = projection.geometry.pi_max * stretch
    terms = beyond_pi_max(survey.cosmology, z, radii, pi_max, survey.model.rsd)
    return np.asarray(terms / stretch[:, None]).reshape(3, *angles.shape)


def bins_of(
    edges: Array, survey: Survey, area: float | None = None, radial: float = 0.0
) -> AngularBins:
    """Return the bins between some edges, in the unit of the survey's statistics."""
    if survey.geometry is None:
        return AngularBins(edges[:-1], edges[1:], area)
    return RadialBins(edges[:-1], edges[1:], area, distance=survey.geometry.distance, radial=radial)


def with_distances(survey: Survey, cosmology: Cosmology, pi_max: float) -> Survey:
    """Return the survey as measured in a cosmology, without pairs that have no lensing."""
    mean = np.mean(survey.slice_redshifts) if survey.true_nz else survey.lenses.mean
    geometry = Geometry(cosmology, pi_max, float(universe(cosmology).distance(np.array(mean))))
    survey = replace(survey, geometry=geometry)
    z = survey.slice_redshifts if survey.has_published_shells else midpoints(survey.z_edges)
    sources = []
    for source in survey.sources:
        efficiency = fiducial_inverse_critical(geometry, source.nz, z)
        unlensed = np.flatnonzero(efficiency <= _LEAST_EFFICIENCY * efficiency.max()).tolist()
        unused = tuple(sorted({*source.unused_slices, *unlensed}))
        sources.append(replace(source, unused_slices=unused))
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
    """Return a survey of w_p with its n(z) in cells of `CELL`, since each cell makes two shells."""
    if not survey.has_pi:
        return survey
    return replace(survey, lenses=survey.lenses.rebinned(subdivide(survey.z_edges, CELL)))


def with_smooth_density(survey: Survey) -> Survey:
    """Return the survey without the noise and the structures in its n̄(z), to design weights for.

    Weights that fell wherever the survey happens to be dense would erase part of the signal.
    ln n̄ is fitted around each distance by a parabola, which keeps a peak or a steep fall. Angular
    statistics average over a slice, and keep their n(z).
    """
    lenses, is_filled = survey.lenses, survey.lenses.counts > 0
    if not survey.geometry or is_filled.sum() < 4:
        return survey
    edges = universe(survey.cosmology).distance(lenses.edges)
    distance, volumes = midpoints(edges), np.diff(edges**3)
    log_density, counts = np.log((lenses.counts / volumes)[is_filled]), lenses.counts.copy()
    for index in np.flatnonzero(is_filled):
        apart = (distance[is_filled] - distance[index]) / _SMOOTHING
        # Each bin's squared residual counts by its galaxies, and by a Gaussian in the distance.
        weights = np.sqrt(lenses.counts[is_filled]) * np.exp(-(apart**2) / 4)
        terms = np.vander(apart, 3) * weights[:, None]
        *_, at_centre = np.linalg.lstsq(terms, log_density * weights)[0]
        counts[index] = volumes[index] * np.exp(at_centre)
    smooth = Distribution(lenses.edges, counts)
    before, after = (nz.rebinned(survey.z_edges).counts for nz in (lenses, smooth))
    return replace(survey, lenses=smooth, shot_noise_sr=survey.shot_noise * before / after)
