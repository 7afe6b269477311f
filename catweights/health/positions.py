"""Findings on the sky: duplicates, and randoms that follow the lenses too little or too well.

Each of many regions is set against the rest of the survey. Its lenses per random scatter by shot
noise and by clustering, whose shape is the model's and whose amplitude is the data's own.

Randoms that follow the lenses too well, because they were matched to them part by part.

Matching takes away each part's mean density, which lowers w(θ) at every angle. It shows as lenses
per random that scatter less between the parts than shot noise and clustering must make them.

Randoms that are not like unclustered lenses: on a grid, from a coarse mask, or with another
local density.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree
from scipy.special import chdtr, chdtri, j0, j1, ndtri

from catweights.base.arrays import ARCMIN, Array, ratio
from catweights.health.findings import HealthFinding
from catweights.survey.footprint import unit_vectors
from catweights.survey.mask import Mask
from catweights.survey.samples import Rows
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
) -> list[HealthFinding]:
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


def _fields(seen: Occupation, inside: Array, pull: float, stands_out: bool) -> HealthFinding:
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
    return HealthFinding("fields", message)


def _nz_varies(
    seen: Occupation, inside: Array, relative: Array, chi2: float, freedom: int
) -> HealthFinding:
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
    return HealthFinding("nz_varies", message)


_FALSE_ALARM = 2e-4
# The Limber approximation and round patches can overstate the variance of the largest scales.
_MATCHED_VARIANCE_MARGIN = 0.6
_MODES = (4, 12)
_SMALLEST_MATCHING_SHIFT = 0.3
_FEWEST_MATCHED_LENSES = 10


@dataclass(frozen=True)
class _Scatter:
    """χ² of some contrasts, and the variance that they have lost from the slices' w(θ)."""

    chi2: float
    freedom: int
    lost: float


def matching_findings(
    by_field: Sequence[Array],
    by_patch: Occupation,
    projection: Projection,
    amplitude: float,
    error: float,
    regions: int,
    is_blinded: bool = False,
) -> list[HealthFinding]:
    """Return a finding if the randoms are matched in more parts than the regions that are named.

    Args:
        by_field: the weight of the lenses and of the randoms, each (separate fields, slices).
        amplitude: a low estimate of the clustering over the model's.
        error: the smallest error of the slices' mean w(θ).
    """
    cosmic, fields = _MATCHED_VARIANCE_MARGIN * amplitude, len(by_field[0])
    tests = _between_fields(by_field, by_patch.noise, projection, cosmic, regions)
    of_fields = len(tests)
    # A patch that spans two fields is no disc.
    if 8 * fields <= len(by_patch.centres):
        tests += _in_largest_modes(by_patch, projection, cosmic, regions)
    for index, test in enumerate(tests):
        is_small = test.freedom > 0 and chdtr(test.freedom, test.chi2) < _FALSE_ALARM
        if is_small and test.lost > _SMALLEST_MATCHING_SHIFT * error:
            if index < of_fields:
                parts, key = f"its {fields} separate fields", "region_by_field = true"
            else:
                parts, key = "parts of the footprint", 'region = "COLUMN" for those parts'
            size = ""
            if not is_blinded:
                size = f" by {test.lost:.2g} or more, which is {test.lost / error:.1f}σ"
            message = (
                f"The lenses per random scatter too little between {parts} (χ² = {test.chi2:.2g} "
                f"for {test.freedom}), so the randoms seem to be matched to each. That lowers w(θ)"
                f"{size}, and raises σ8. Set [lenses] {key}, and the model will allow for it."
            )
            return [HealthFinding("matched_randoms", message)]
    return []


def _cell_contrasts(lenses: Array, randoms: Array) -> tuple[Array, Array, Array]:
    """Return the overdensities (parts, slices), each part's share, and each slice's."""
    shares = randoms / randoms.sum(axis=0)
    contrast = ratio(lenses / lenses.sum(axis=0) - shares, shares)
    return contrast, randoms.sum(axis=1) / randoms.sum(), lenses.sum(axis=0) / lenses.sum()


def _scatters(
    values: Array, variances: Array, sizes: Array, slices: Array, fixed: int
) -> list[_Scatter]:
    """Test independent values (n, slices) singly, and summed, for randoms matched in number alone.

    `sizes` is the share of the sky that each stands for, and `fixed` how many are 0 by design.
    """
    tests = []
    for own, expected, weights in (
        (values, variances, slices),
        (values @ slices[:, None], variances @ slices[:, None] ** 2, np.ones(1)),
    ):
        chi2, freedom = float(np.sum(own**2 / expected)), (len(own) - fixed) * len(weights)
        lost = (sizes @ expected @ weights) * (freedom - chi2) / own.size
        tests.append(_Scatter(chi2, freedom, float(lost)))
    return tests


def _between_fields(
    by_field: Sequence[Array], noise: Array, projection: Projection, cosmic: float, regions: int
) -> list[_Scatter]:
    contrast, sizes, slices = _cell_contrasts(*by_field)
    usable = sizes > _FEWEST_MATCHED_LENSES * noise.max()
    if usable.sum() <= max(regions, 1):
        return []
    contrast, sizes = contrast[usable], sizes[usable]
    grid = np.geomspace(sizes.min(), 1.01 * sizes.max(), 4)
    discs = [between_discs(projection, each * projection.survey.area)[1][:, 0] for each in grid]
    logarithms = [np.interp(np.log(sizes), np.log(grid), each) for each in np.log(discs).T]
    clustering = np.exp(logarithms).T
    variances = noise / sizes[:, None] + cosmic * clustering
    return _scatters(contrast, variances, sizes, slices, max(regions, 1))


def _in_largest_modes(
    seen: Occupation, projection: Projection, cosmic: float, regions: int
) -> list[_Scatter]:
    filled = seen.randoms.all(axis=1)
    if not filled.any():
        return []
    contrast, sizes, slices = _cell_contrasts(seen.lenses[filled], seen.randoms[filled])
    apart = np.arccos(np.clip(seen.centres[filled] @ seen.centres[filled].T, -1, 1))
    theta, correlations = between_discs(projection, projection.survey.area / len(sizes))
    # In units of √size, shot noise is white. The mean over the footprint is 0 by design.
    root = np.sqrt(sizes)
    centring = (np.eye(len(root)) - np.outer(root, root)) * root
    covariances = np.array(
        [centring @ np.interp(apart, theta, each, right=0) @ centring.T for each in correlations]
    )
    # The smoothest modes are those that matching in any large parts would take away.
    smooth = centring @ np.exp(-((apart / np.sqrt(projection.survey.area / 8)) ** 2)) @ centring.T
    modes = np.linalg.eigh(smooth)[1][:, ::-1]
    tests = []
    for count in (each for each in _MODES if 3 * each <= len(sizes)):
        own = modes[:, :count]
        clustering = np.einsum("pm,spq,qm->ms", own, covariances, own, optimize=True)
        variances = seen.noise + cosmic * np.maximum(clustering, 0)
        values = own.T @ centring @ contrast
        tests += _scatters(values, variances, np.ones(count), slices, max(regions - 1, 0))
    return tests


# Among n pairs of random points, the closest is over this share of the furthest with the chance
# (1 - 0.6²)ⁿ, which is 10⁻¹⁹. If a grid's points are spread over their cells, it is 10⁻¹¹.
_CLOSEST_PAIRS, _LIKE_A_GRID = 100, 0.6
_SMALLEST_SHIFT, _SIGNIFICANCE = 0.5, 3
_FEWEST_DENSITY_LENSES = 100
# In the logarithm of the factor on the columns. A pattern of 2% adds 4 × 10⁻⁴ to w(θ).
_SMALLEST_MISMATCH = 0.02
# In w(θ) at zero separation. It falls to nothing at about a pixel's width.
_SMALLEST_HIDDEN = 0.01


def grid_spacing(patches: Sequence[Rows]) -> float | None:
    """Return in radians how far apart the points of the rows' grid are, if they lie on one."""
    gaps = [np.zeros(0)]
    for rows in patches:
        points = np.unique(unit_vectors(rows["ra"], rows["dec"]), axis=0)
        gaps.append(KDTree(points).query(points, [2])[0][:, 0])
    # Both ends of a close pair find it.
    closest = np.sort(np.concatenate(gaps))[: 2 * _CLOSEST_PAIRS]
    is_grid = len(closest) == 2 * _CLOSEST_PAIRS and closest[0] > _LIKE_A_GRID * closest[-1]
    return float(closest[-1]) if is_grid else None


def grid_findings(spacing: float, shifts: Array, noise: Array, symbol: str) -> list[HealthFinding]:
    """Return a finding if a grid of this spacing in radians moves the clustering.

    A grid has only some separations, which gives RR steps that DR lacks. `shifts` is 1 - DR / RR
    in each bin, and `noise` is its error. Both are in units of the clustering's error.
    """
    sizes = abs(shifts)[abs(shifts) > np.maximum(_SMALLEST_SHIFT, _SIGNIFICANCE * noise)]
    if not sizes.size:
        return []
    message = (
        f"The randoms lie on a grid, about {spacing / ARCMIN:.2g}′ apart, as the centres of a "
        f"mask's pixels do. Their pairs then have only some separations, which moves {symbol} by "
        f"up to {sizes.max():.1f}σ. Draw each random at a random place within its pixel."
    )
    return [HealthFinding("random_grid", message)]


def coarse_mask_findings(mask: Mask, smallest: float) -> list[HealthFinding]:
    """Return a finding if partly covered pixels are wider than the smallest angle in use (rad)."""
    if mask.pixel_size <= smallest or mask.hidden_variance < _SMALLEST_HIDDEN:
        return []
    message = (
        f"The pixels of {mask.path.name} are {mask.pixel_size / ARCMIN:.3g}′ wide, and the "
        f"clustering is used from {smallest / ARCMIN:.3g}′. The randoms fill a partly covered "
        f"pixel evenly, so any holes and edges within it add up to {mask.hidden_variance:.2g} to "
        "w(θ). Give a finer mask or the survey's randoms, or raise [scales] clustering."
    )
    return [HealthFinding("coarse_mask", message)]


def local_density_findings(
    lenses: Sequence[Rows], randoms: Sequence[Rows], formula: str
) -> list[HealthFinding]:
    """Return a finding if the randoms' local density is not that of the lenses beside them.

    The rows are those of the same patches, with the density's factor on the columns as "local".
    A lens should be as much like the nearest random as it is like a lens that is as near.
    """
    differences = [np.zeros((2, 0))]
    for pair in zip(lenses, randoms, strict=True):
        if (count := min(len(rows["ra"]) for rows in pair)) < 3:
            continue
        # The lenses must be no denser than the randoms, or they would have the nearer neighbours.
        kept = np.argsort(pair[0]["lot"])[:count]
        places, random_places = (unit_vectors(rows["ra"], rows["dec"]) for rows in pair)
        factors, random_factors = (np.log(rows["local"]) for rows in pair)
        places, factors = places[kept], factors[kept]
        nearest_random = KDTree(random_places).query(places)[1]
        # The first is the lens itself, and the second often its companion at the same redshift.
        near_lens = KDTree(places).query(places, [3])[1][:, 0]
        differences.append(factors - [random_factors[nearest_random], factors[near_lens]])
    to_randoms, to_lenses = abs(np.hstack(differences))
    excess = to_randoms - 2 * to_lenses
    if len(excess) < _FEWEST_DENSITY_LENSES:
        return []
    if excess.mean() < _SMALLEST_MISMATCH + _SIGNIFICANCE * excess.std() / np.sqrt(len(excess)):
        return []
    message = (
        f"[lenses] local_nbar = {formula!r} is not the same for the randoms as for the lenses "
        f"beside them. The factor that it puts on the columns differs by {to_randoms.mean():.0%} "
        f"between the two, and by {to_lenses.mean():.0%} between lenses. The weighted randoms then "
        "do not follow the weighted lenses, which adds false clustering. Give both the same "
        "function of position and redshift, or remove the key."
    )
    return [HealthFinding("local_nbar", message)]


_CELL_DEGREES = 1 / 3600
_CONTROL_CELLS = 16
_SMALLEST_SHARE = 0.002
_STAKES = {
    "lenses": "Where they lie together, as in overlapping tiles, they add false clustering",
    "randoms": "That adds noise to w(θ), and false structure where they lie together",
    "sources": "They add no information, so the analytic errors come out too small",
}


class DuplicateWatch:
    """Counts rows that share a cell of about 1″, against those that share a much larger one."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._rows = self._repeats = self._pairs = self._chance = 0.0

    def add(self, patch: Rows) -> None:
        """Take in all the rows of one part of the sky."""
        self._rows += len(patch["ra"])
        if len(patch["ra"]) < 2:
            return
        narrowing = max(np.cos(np.radians(abs(patch["dec"]).mean())), 1e-3)
        x, y = _cells(patch["ra"], _CELL_DEGREES / narrowing), _cells(patch["dec"], _CELL_DEGREES)
        fine, coarse = _occupancy(x, y), _occupancy(x // _CONTROL_CELLS, y // _CONTROL_CELLS)
        pairs, wider = (float(each @ (each - 1) / 2) for each in (fine, coarse))
        self._repeats += len(x) - len(fine)
        self._pairs += pairs
        self._chance += (wider - pairs) / (_CONTROL_CELLS**2 - 1)

    def merge(self, other: Self) -> None:
        """Take in what another has seen."""
        self._rows += other._rows
        self._repeats += other._repeats
        self._pairs += other._pairs
        self._chance += other._chance

    def findings(self) -> list[HealthFinding]:
        """Return what was found in all the patches."""
        # Real galaxies cluster, which may double the closest pairs.
        excess = self._pairs - 2 * self._chance - 5 * np.sqrt(self._chance)
        repeats = self._repeats * (1 - self._chance / max(self._pairs, 1))
        if excess < 5 or repeats < _SMALLEST_SHARE * self._rows:
            return []
        stake = _STAKES[self._name.split()[-1]]
        message = (
            f"About {repeats:,.0f} of the {self._rows:,.0f} {self._name} "
            f"({repeats / self._rows:.1%}) repeat another's position, where chance gives "
            f"{self._chance:,.0f}. {stake}. Keep one row for each object, and "
            "check that no file is listed twice."
        )
        return [HealthFinding("duplicates", message)]


def _cells(degrees: Array, size: float) -> Array:
    """Return each value's cell. A cell spans whole steps of any grid that they were rounded to."""
    distinct = np.unique(degrees[:4096])
    steps = np.diff(distinct)
    grid = steps.min() if len(steps) > 10 and np.mean(steps < 1.5 * steps.min()) > 0.02 else 0
    is_rounded = grid > size / 4 and np.all(abs(steps / grid - np.round(steps / grid)) < 0.25)
    if is_rounded:
        size = grid * np.ceil(size / grid)
    return np.asarray((degrees - degrees.min() + grid / 2) // size).astype(np.int64)


def _occupancy(x: Array, y: Array) -> Array:
    return np.unique(x << 32 | y, return_counts=True)[1]


_LENSES_PER_CELL = 60
_CELLS = (30, 2000)
_MOST_ACROSS = 200


@dataclass(frozen=True)
class SkyMaps:
    """Survey weight in cells of equal area, (declination, right ascension).

    Attributes:
        ra_edges, dec_edges: in degrees. Right ascension rises, from below 0 if it wraps.
        weights: of the "lenses", "randoms" and "sources".
    """

    ra_edges: Array
    dec_edges: Array
    weights: dict[str, Array]

    @classmethod
    def around(cls, positions: Array, area: float, lenses: int) -> Self:
        """Return empty maps that span (ra, dec) rows in degrees, of an area in steradians."""
        ra, sines = np.sort(positions[:, 0] % 360), np.sin(np.radians(positions[:, 1]))
        # The map starts after the widest gap, so a field that wraps RA = 0 stays whole.
        gap = int(np.diff(ra, append=ra[0] + 360).argmax())
        west, east = (ra[0], ra[-1]) if gap == len(ra) - 1 else (ra[gap + 1] - 360, ra[gap])
        side = np.sqrt(area / np.clip(lenses / _LENSES_PER_CELL, *_CELLS))
        narrowing = np.sqrt(max(1 - np.mean(sines**2), 1e-4))
        spans = np.array([np.radians(east - west) * narrowing, np.ptp(sines) / narrowing])
        columns, rows = np.clip(np.round(spans / side), 1, _MOST_ACROSS).astype(int)
        dec_edges = np.degrees(np.arcsin(np.linspace(sines.min(), sines.max(), rows + 1)))
        return cls(np.linspace(west, east, columns + 1), dec_edges, {})

    def weight_of(self, rows: Rows) -> Array:
        """Return the survey weight of some rows in each cell."""
        width, height = len(self.ra_edges) - 1, len(self.dec_edges) - 1
        across = (rows["ra"] - self.ra_edges[0]) % 360 / max(np.ptp(self.ra_edges), 1e-12)
        row = np.searchsorted(self.dec_edges[1:-1], rows["dec"], "right")
        south, north = self.dec_edges[[0, -1]]
        inside = (across <= 1) & (rows["dec"] >= south) & (rows["dec"] <= north)
        cells = row * width + np.minimum(across * width, width - 1).astype(int)
        return np.bincount(cells, rows["weight"] * inside, width * height).reshape(height, width)
