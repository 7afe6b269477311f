"""The fiducial description of a survey whose statistics are projected."""

from dataclasses import replace

import numpy as np

from catweights.base.arrays import Array, midpoints, subdivide
from catweights.base.errors import InputError
from catweights.base.messages import log
from catweights.config.values import Cosmology, MeasureChoices
from catweights.theory.cosmology import universe
from catweights.theory.description import Geometry, Survey
from catweights.theory.distributions import Distribution
from catweights.theory.projected.geometry import fiducial_inverse_critical
from catweights.theory.redshifts import CELL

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
