"""Whether the randoms follow the lenses over the sky, in number and in redshift.

Each of many regions is set against the rest of the survey. Its lenses per random scatter by shot
noise and by clustering, whose shape is the model's and whose amplitude is the data's own.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, j0, j1, ndtri

from catweights.base.arrays import Array, ratio
from catweights.health.findings import Finding
from catweights.theory.observables import slice_observables
from catweights.theory.spectra import Projection

# Chances of a false finding, shared among all the regions tried. These overlap, so it is less.
_FALSE_REGION, _FALSE_PATCH = 0.01, 0.001
# For what the model of the largest scales leaves out, such as redshift-space distortions.
_VARIANCE_MARGIN = 1.25
_FEWEST_LENSES = 25
NAME_REGIONS = 'name them with [lenses] region = "COLUMN", or with region_by_field = true'
_SMALLEST_CONTRAST = 0.02


@dataclass(frozen=True)
class Occupation:
    """The survey weight of lenses and randoms in each patch and slice, (patches, slices).

    Attributes:
        centres: of the patches, as unit vectors, (patches, 3).
        fields: the number of the separate field that each patch lies in.
        noise: Σw² / (Σw)² of each slice's lenses, plus that of its randoms.
    """

    lenses: Array
    randoms: Array
    centres: Array
    fields: Array
    noise: Array


def uniformity_findings(
    seen: Occupation, projection: Projection, amplitudes: tuple[float, float]
) -> list[Finding]:
    """Return any `fields` and `nz_varies` findings.

    `amplitudes` is the measured clustering over the model's, within slices and in the wide bin.
    """
    regions, patches = _regions(seen), len(seen.centres)
    inside = np.vstack([regions, np.eye(patches, dtype=bool)])
    is_patch = np.arange(len(inside)) >= len(regions)
    chance = np.where(is_patch, _FALSE_PATCH / patches, _FALSE_REGION / len(regions))
    densities, shot, cosmic = _contrasts(seen, inside, projection)
    # The root makes counts nearly Gaussian.
    contrast = 2 * (np.sqrt(densities[0]) - np.sqrt(densities[1]))

    def tests(amplitude: float) -> tuple[Array, Array, Array]:
        precision = ratio(1, shot + _VARIANCE_MARGIN * amplitude * cosmic)
        common = ratio((precision * contrast).sum(axis=1), precision.sum(axis=1))
        return precision, common, (precision * (contrast - common[:, None]) ** 2).sum(axis=1)

    findings = []
    precision, common, _ = tests(max(amplitudes))
    pulls = common * np.sqrt(precision.sum(axis=1))
    excess = abs(pulls) / -ndtri(chance / 2) * (abs(common) > _SMALLEST_CONTRAST)
    if excess.max() > 1 or _is_overdispersed(pulls[is_patch] ** 2, 1):
        worst = int(excess.argmax())
        findings.append(_fields(seen, inside[worst], pulls[worst], excess.max() > 1))
    precision, common, chi2 = tests(amplitudes[0])
    freedom = np.maximum(np.count_nonzero(precision, axis=1) - 1, 1)
    excess = chi2 / chdtri(freedom, chance)
    if excess.max() > 1 or _is_overdispersed((chi2 / freedom)[is_patch], freedom.max()):
        worst = int(excess.argmax())
        relative = ratio(densities[0, worst], densities[1, worst])
        findings.append(_nz_varies(seen, inside[worst], relative, chi2[worst], freedom[worst]))
    return findings


def _is_overdispersed(reduced_chi2: Array, freedom: int) -> bool:
    """Catch many small fields, of which no one stands out."""
    return bool(reduced_chi2.mean() > 1.3 + 5 * np.sqrt(2 / freedom / len(reduced_chi2)))


def _regions(seen: Occupation) -> Array:
    """Return separate fields, and one side of straight cuts in every direction: (n, patches)."""
    offsets = seen.centres - seen.centres.mean(axis=0)
    plane = np.linalg.svd(offsets, full_matrices=False)[2][:2]
    angles = np.linspace(0, np.pi, 6, endpoint=False)
    east = np.cross([0, 0, 1], seen.centres.mean(axis=0))
    directions = np.vstack([np.c_[np.cos(angles), np.sin(angles)] @ plane, [0, 0, 1], east])
    along = directions @ offsets.T
    cuts = np.quantile(along, [0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875], axis=1)
    sides = (along > cuts[..., None]).reshape(-1, len(offsets))
    return np.unique(np.vstack([sides, seen.fields == np.unique(seen.fields)[:, None]]), axis=0)


def _contrasts(
    seen: Occupation, inside: Array, projection: Projection
) -> tuple[Array, Array, Array]:
    """Return lenses per random inside and outside each region, (2, regions, slices).

    With them come the variances of their difference from shot noise and from clustering, which
    are 0 where there are too few lenses to tell.
    """
    lenses, randoms = (each / each.sum(axis=0) for each in (seen.lenses, seen.randoms))
    sides = np.array([inside, ~inside], float)
    shares = sides @ randoms
    usable = np.all(shares > _FEWEST_LENSES * seen.noise, axis=0)
    shot = seen.noise * ratio(1, shares).sum(axis=0)
    apart = np.arccos(np.clip(seen.centres @ seen.centres.T, -1, 1))
    theta, correlations = between_discs(projection, projection.survey.area / len(apart))
    cosmic = np.zeros_like(shot)
    for index, correlation in enumerate(correlations):
        within, without = ratio(sides * randoms[:, index], shares[..., index, None])
        covariance = np.interp(apart, theta, correlation, right=0)
        cosmic[:, index] = (((within - without) @ covariance) * (within - without)).sum(axis=1)
    return ratio(sides @ lenses, shares), shot * usable, np.maximum(cosmic, 0) * usable


def between_discs(projection: Projection, area: float) -> tuple[Array, Array]:
    """Return separations in radians, and each slice's w(θ) between two discs of an area in sr."""
    radius = np.sqrt(area / np.pi)
    x = np.arange(0.01, 20, 0.02)
    coarse = np.geomspace(x[0], x[-1], 60)
    slices = projection.survey.slices
    spectra = slice_observables(projection).mean(projection, coarse / radius)[:, :slices]
    smoothed = [np.interp(x, coarse, each) * (2 * j1(x) / x) ** 2 for each in spectra.T]
    distance = np.linspace(0, 40, 200)
    transform = j0(np.outer(x, distance)) * (x * 0.02 / (2 * np.pi * radius**2))[:, None]
    return distance * radius, np.array(smoothed) @ transform


def _place(seen: Occupation, inside: Array) -> str:
    x, y, z = seen.centres[inside].mean(axis=0)
    ra, dec = np.degrees([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))])
    share = seen.randoms[inside].sum() / seen.randoms.sum()
    return f"the {share:.0%} of the footprint around RA {ra:.1f}°, Dec {dec:+.1f}°"


def _fields(seen: Occupation, inside: Array, pull: float, stands_out: bool) -> Finding:
    lenses, randoms = (each.sum(axis=1) / each.sum() for each in (seen.lenses, seen.randoms))
    within, without = (lenses[side].sum() / randoms[side].sum() for side in (inside, ~inside))
    share, count = randoms[inside].sum(), len(np.unique(seen.fields))
    offset = share * (1 - share) * (within - without) ** 2
    effect = f"adds about {offset:.2g}" if stands_out else "varies from patch to patch, and adds"
    message = (
        "The lenses per random differ over the sky"
        + (f", which has {count} separate fields," if count > 1 else "")
        + f" by more than clustering explains: {within:.2f} of the mean in {_place(seen, inside)}, "
        f"and {without:.2f} elsewhere ({abs(pull):.1f}σ). That {effect} to w(θ), and lowers σ8. "
        f"If parts of the sky have randoms of their own, {NAME_REGIONS}. Otherwise mend "
        "[lenses] weight and random_weight."
    )
    return Finding("fields", message)


def _nz_varies(
    seen: Occupation, inside: Array, relative: Array, chi2: float, freedom: int
) -> Finding:
    share = seen.randoms[inside].sum() / seen.randoms.sum()
    offset = share * (1 - share) * np.max(4 * ((relative - 1) / (relative + 1)) ** 2)
    ratios = ", ".join(f"{each:.2f}" for each in relative[:12])
    message = (
        f"The lenses' n(z) varies over the sky, and the randoms' does not follow. In "
        f"{_place(seen, inside)}, the slices have {ratios} "
        f"times the lenses per random that they have elsewhere (χ² = {chi2:.0f} for {freedom}). "
        f"That adds up to {offset:.2g} to a slice's w(θ), and lowers σ8. If parts of the sky "
        f"have an n(z) of their own, {NAME_REGIONS}."
    )
    return Finding("nz_varies", message)
