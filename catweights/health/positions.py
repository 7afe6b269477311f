"""Findings from positions on the sky, and the report's maps of them.

- `fields`, `nz_varies`: the lenses per random vary more than shot noise and clustering allow.
- `matched_randoms`: they vary less, because the randoms were matched to the lenses part by part.
- `random_grid`, `coarse_mask`, `local_nbar`: the randoms are not like unclustered lenses.
- `duplicates`: rows repeat a position.

For the first three, the clustering has the model's shape and the data's amplitude. The thresholds
give the false-alarm rates in docs/validation.md, so a change to one needs `scripts/validate`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree
from scipy.special import chdtr, chdtri, j0, j1, ndtri

from catweights.base.arrays import ARCMIN, Array, ratio
from catweights.health.findings import HealthFinding
from catweights.survey.footprint import distinct_points, mean_position, unit_vectors
from catweights.survey.mask import Mask
from catweights.survey.samples import Rows
from catweights.theory.observables import slice_observables
from catweights.theory.spectra import Projection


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

    def random_share(self, is_inside: Array) -> float:
        """Return the share of the randoms' weight in some patches."""
        return float(self.randoms[is_inside].sum() / self.randoms.sum())

    def place(self, is_inside: Array) -> str:
        """Return where some patches lie, in words."""
        share, middle = self.random_share(is_inside), mean_position(self.centres[is_inside])
        return f"the {share:.0%} of the footprint around {middle}"


def _between_discs(projection: Projection, area: float) -> tuple[Array, Array]:
    """Return separations θ in radians, and each slice's w between two discs of an area in sr.

    For discs of radius r, w(θ) = ∫ dℓ ℓ / 2π C(ℓ) [2 J₁(ℓr) / ℓr]² J₀(ℓθ). It is (slices, θ).
    """
    radius, step = np.sqrt(area / np.pi), 0.02
    x = np.arange(step / 2, 20, step)  # ℓr
    coarse = np.geomspace(x[0], x[-1], 60)
    slices = projection.survey.slices
    spectra = slice_observables(projection).mean(projection, coarse / radius)[:, :slices]
    smoothed = [np.interp(x, coarse, spectrum) * (2 * j1(x) / x) ** 2 for spectrum in spectra.T]
    in_radii = np.linspace(0, 40, 200)
    transform = j0(np.outer(x, in_radii)) * (x * step / (2 * np.pi * radius**2))[:, None]
    return in_radii * radius, np.array(smoothed) @ transform


def _angles_between(centres: Array) -> Array:
    return np.asarray(np.arccos(np.clip(centres @ centres.T, -1, 1)))


def _patch_covariances(projection: Projection, centres: Array) -> Iterator[Array]:
    """Yield each slice's covariance of the overdensities of equal, round patches, (n, n)."""
    angles = _angles_between(centres)
    theta, correlations = _between_discs(projection, projection.survey.area / len(centres))
    return (np.interp(angles, theta, correlation, right=0) for correlation in correlations)


# Too much scatter: each of many regions is set against the rest of the survey

# Chances of a false finding, shared among all the regions tried. These overlap, so it is less.
_FALSE_REGION, _FALSE_PATCH = 0.01, 0.001
# For what the model of the largest scales leaves out, such as redshift-space distortions.
_VARIANCE_MARGIN = 1.25
_FEWEST_LENSES = 25
_SMALLEST_CONTRAST = 0.02
_NAME_REGIONS = 'name them with [lenses] region = "COLUMN", or with region_by_field = true'


def uniformity_findings(
    seen: Occupation, projection: Projection, amplitudes: tuple[float, float]
) -> list[HealthFinding]:
    """Return any `fields` and `nz_varies` findings.

    A region's contrast in a slice is 2 (√d_in - √d_out), where d is the lenses per random over
    their mean. The root makes counts nearly Gaussian. `fields` tests the mean of the slices'
    contrasts, and `nz_varies` their χ² about that mean.

    Args:
        amplitudes: the measured clustering over the model's, within slices and in the wide bin.
    """
    regions, patches = _trial_regions(seen), len(seen.centres)
    inside = np.vstack([regions, np.eye(patches, dtype=bool)])
    is_patch = np.arange(len(inside)) >= len(regions)
    chance = np.where(is_patch, _FALSE_PATCH / patches, _FALSE_REGION / len(regions))
    (density_in, density_out), shot, cosmic = _densities(seen, inside, projection)
    contrast = 2 * (np.sqrt(density_in) - np.sqrt(density_out))

    def precision_and_mean(amplitude: float) -> tuple[Array, Array]:
        precision = ratio(1, shot + _VARIANCE_MARGIN * amplitude * cosmic)
        return precision, ratio((precision * contrast).sum(axis=1), precision.sum(axis=1))

    findings = []
    precision, mean = precision_and_mean(max(amplitudes))
    pulls = mean * np.sqrt(precision.sum(axis=1))
    excess = abs(pulls) / -ndtri(chance / 2) * (abs(mean) > _SMALLEST_CONTRAST)
    if excess.max() > 1 or _is_overdispersed(pulls[is_patch] ** 2, 1):
        worst = excess.argmax()
        findings.append(_fields_finding(seen, inside[worst], pulls[worst], excess.max() > 1))

    precision, mean = precision_and_mean(amplitudes[0])
    chi2 = (precision * (contrast - mean[:, None]) ** 2).sum(axis=1)
    dof = np.maximum(np.count_nonzero(precision, axis=1) - 1, 1)
    excess = chi2 / chdtri(dof, chance)
    if excess.max() > 1 or _is_overdispersed((chi2 / dof)[is_patch], dof.max()):
        worst = excess.argmax()
        relative = ratio(density_in[worst], density_out[worst])
        findings.append(_nz_finding(seen, inside[worst], relative, chi2[worst], dof[worst]))
    return findings


def _is_overdispersed(reduced_chi2: Array, dof: int) -> bool:
    """Catch many small fields, of which no one stands out: the mean is 5σ above 1.3."""
    return bool(reduced_chi2.mean() > 1.3 + 5 * np.sqrt(2 / dof / len(reduced_chi2)))


def _trial_regions(seen: Occupation) -> Array:
    """Return separate fields, and one side of straight cuts in every direction: (n, patches)."""
    middle = seen.centres.mean(axis=0)
    offsets = seen.centres - middle
    plane = np.linalg.svd(offsets, full_matrices=False).Vh[:2]
    angles = np.linspace(0, np.pi, 6, endpoint=False)
    north, east = [0, 0, 1], np.cross([0, 0, 1], middle)
    directions = np.vstack([np.c_[np.cos(angles), np.sin(angles)] @ plane, north, east])
    along = directions @ offsets.T
    cuts = np.quantile(along, np.arange(1, 8) / 8, axis=1)
    sides = (along > cuts[..., None]).reshape(-1, len(offsets))
    fields = seen.fields == np.unique(seen.fields)[:, None]
    return np.unique(np.vstack([sides, fields]), axis=0)


def _densities(
    seen: Occupation, inside: Array, projection: Projection
) -> tuple[Array, Array, Array]:
    """Return the lenses per random inside and outside each region, (2, regions, slices).

    With them come the variances of their difference from shot noise and from clustering,
    (regions, slices). Both are 0 where there are too few lenses to tell.
    """
    lenses, randoms = seen.lenses / seen.lenses.sum(axis=0), seen.randoms / seen.randoms.sum(axis=0)
    sides = np.array([inside, ~inside], float)
    shares = sides @ randoms
    is_usable = np.all(shares > _FEWEST_LENSES * seen.noise, axis=0)
    shot = seen.noise * ratio(1, shares).sum(axis=0)
    cosmic = np.zeros_like(shot)
    for index, covariance in enumerate(_patch_covariances(projection, seen.centres)):
        # Each patch's weight in the mean inside, less that in the mean outside.
        within, without = ratio(sides * randoms[:, index], shares[..., index, None])
        window = within - without
        cosmic[:, index] = ((window @ covariance) * window).sum(axis=1)
    return ratio(sides @ lenses, shares), shot * is_usable, np.maximum(cosmic, 0) * is_usable


def _fields_finding(
    seen: Occupation, inside: Array, pull: float, stands_out: bool
) -> HealthFinding:
    """A step Δ in the density over a share f of the sky adds f (1 - f) Δ² to w(θ)."""
    share = seen.random_share(inside)
    lenses, randoms = seen.lenses / seen.lenses.sum(), seen.randoms / seen.randoms.sum()
    within, without = (lenses[side].sum() / randoms[side].sum() for side in (inside, ~inside))
    offset = share * (1 - share) * (within - without) ** 2
    effect = f"adds about {offset:.2g}" if stands_out else "varies from patch to patch, and adds"
    count = len(np.unique(seen.fields))
    fields = f", which has {count} separate fields," if count > 1 else ""
    message = (
        f"The lenses per random differ over the sky{fields} by more than clustering explains: "
        f"{within:.2f} of the mean in {seen.place(inside)}, and {without:.2f} elsewhere "
        f"({abs(pull):.1f}σ). That {effect} to w(θ), and lowers σ8. If parts of the sky have "
        f"randoms of their own, {_NAME_REGIONS}. Otherwise mend [lenses] weight and random_weight."
    )
    return HealthFinding("fields", message)


def _nz_finding(
    seen: Occupation, inside: Array, relative: Array, chi2: float, dof: int
) -> HealthFinding:
    share, steps = seen.random_share(inside), 2 * (relative - 1) / (relative + 1)
    offset = share * (1 - share) * np.max(steps**2)
    ratios = ", ".join(f"{value:.2f}" for value in relative[:12])
    message = (
        "The lenses' n(z) varies over the sky, and the randoms' does not follow. In "
        f"{seen.place(inside)}, the slices have {ratios} times the lenses per random that they "
        f"have elsewhere (χ² = {chi2:.0f} for {dof}). That adds up to {offset:.2g} to a slice's "
        f"w(θ), and lowers σ8. If parts of the sky have an n(z) of their own, {_NAME_REGIONS}."
    )
    return HealthFinding("nz_varies", message)


# Too little scatter: matching takes away each part's mean density, which lowers w(θ) everywhere

_FALSE_ALARM = 2e-4
# The Limber approximation and round patches can overstate the variance of the largest scales.
_MATCHED_VARIANCE_MARGIN = 0.6
_MODE_COUNTS = (4, 12)
_SMALLEST_MATCHING_SHIFT = 0.3  # in errors of w(θ)
_FEWEST_MATCHED_LENSES = 10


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
        regions: how many the config names.
    """
    amplitude, fields = _MATCHED_VARIANCE_MARGIN * amplitude, len(by_field[0])
    parts, key = f"its {fields} separate fields", "region_by_field = true"
    tests = _between_fields(by_field, by_patch.noise, projection, amplitude, regions)
    failed = [test for test in tests if test.is_too_low(error)]
    # A patch that spans two fields is no disc.
    if not failed and 8 * fields <= len(by_patch.centres):
        parts, key = "parts of the footprint", 'region = "COLUMN" for those parts'
        tests = _in_largest_modes(by_patch, projection, amplitude, regions)
        failed = [test for test in tests if test.is_too_low(error)]
    if not failed:
        return []
    test = failed[0]
    size = "" if is_blinded else f" by {test.lost:.2g} or more, which is {test.lost / error:.1f}σ"
    message = (
        f"The lenses per random scatter too little between {parts} (χ² = {test.chi2:.2g} for "
        f"{test.dof}), so the randoms seem to be matched to each. That lowers w(θ){size}, and "
        f"raises σ8. Set [lenses] {key}, and the model will allow for it."
    )
    return [HealthFinding("matched_randoms", message)]


@dataclass(frozen=True)
class _Scatter:
    """χ² of some overdensities, and the variance that they have lost from the slices' w(θ)."""

    chi2: float
    dof: int
    lost: float

    def is_too_low(self, error: float) -> bool:
        is_unlikely = self.dof > 0 and chdtr(self.dof, self.chi2) < _FALSE_ALARM
        return is_unlikely and self.lost > _SMALLEST_MATCHING_SHIFT * error


def _overdensities(lenses: Array, randoms: Array) -> tuple[Array, Array, Array]:
    """Return the overdensities (parts, slices), each part's share of the sky, and each slice's."""
    expected = randoms / randoms.sum(axis=0)
    delta = ratio(lenses / lenses.sum(axis=0) - expected, expected)
    return delta, randoms.sum(axis=1) / randoms.sum(), lenses.sum(axis=0) / lenses.sum()


def _scatters(
    delta: Array, variances: Array, sizes: Array, slice_shares: Array, fixed: int
) -> list[_Scatter]:
    """Test independent overdensities (n, slices) singly, and then summed over the slices.

    The sum finds randoms that were matched in number alone. `sizes` is the share of the sky that
    each of the n stands for, and `fixed` how many of them are 0 by design.
    """

    def scatter(delta: Array, variances: Array, weights: Array) -> _Scatter:
        chi2, dof = float(np.sum(delta**2 / variances)), (len(delta) - fixed) * len(weights)
        return _Scatter(chi2, dof, float(sizes @ variances @ weights) * (dof - chi2) / delta.size)

    column = slice_shares[:, None]
    return [
        scatter(delta, variances, slice_shares),
        scatter(delta @ column, variances @ column**2, np.ones(1)),
    ]


def _between_fields(
    by_field: Sequence[Array], noise: Array, projection: Projection, amplitude: float, regions: int
) -> list[_Scatter]:
    """Test the fields' overdensities, taking each as a disc that is independent of the others."""
    delta, sizes, slice_shares = _overdensities(*by_field)
    is_usable = sizes > _FEWEST_MATCHED_LENSES * noise.max()
    if is_usable.sum() <= max(regions, 1):
        return []
    delta, sizes = delta[is_usable], sizes[is_usable]
    # A disc's variance is nearly a power of its area, so four areas serve for any number of fields.
    grid = np.geomspace(sizes.min(), 1.01 * sizes.max(), 4)
    on_grid = [_between_discs(projection, size * projection.survey.area)[1][:, 0] for size in grid]
    logarithms = [np.interp(np.log(sizes), np.log(grid), row) for row in np.log(on_grid).T]
    variances = noise / sizes[:, None] + amplitude * np.exp(logarithms).T
    return _scatters(delta, variances, sizes, slice_shares, max(regions, 1))


def _in_largest_modes(
    seen: Occupation, projection: Projection, amplitude: float, regions: int
) -> list[_Scatter]:
    """Test the smoothest modes of the patches, which matching in any large parts takes away."""
    is_filled = seen.randoms.all(axis=1)
    if not is_filled.any():
        return []
    centres = seen.centres[is_filled]
    delta, sizes, slice_shares = _overdensities(seen.lenses[is_filled], seen.randoms[is_filled])
    # Times √size, shot noise is white. The footprint's mean is 0 by design, and is taken out.
    root = np.sqrt(sizes)
    whiten = (np.eye(len(root)) - np.outer(root, root)) * root
    covariances = [whiten @ matrix @ whiten.T for matrix in _patch_covariances(projection, centres)]
    smoothing = np.exp(-((_angles_between(centres) / np.sqrt(projection.survey.area / 8)) ** 2))
    smoothest_first = np.linalg.eigh(whiten @ smoothing @ whiten.T).eigenvectors[:, ::-1]
    tests = []
    for count in _MODE_COUNTS:
        if 3 * count <= len(sizes):
            modes = smoothest_first[:, :count]
            clustering = np.array([np.diag(modes.T @ matrix @ modes) for matrix in covariances]).T
            variances = seen.noise + amplitude * np.maximum(clustering, 0)
            in_modes, fixed = modes.T @ whiten @ delta, max(regions - 1, 0)
            tests += _scatters(in_modes, variances, np.ones(count), slice_shares, fixed)
    return tests


# Randoms that are not like unclustered lenses

# Among n pairs of random points, the closest is over this share of the furthest with the chance
# (1 - 0.6²)ⁿ, which is 10⁻¹⁹. If a grid's points are spread over their cells, it is 10⁻¹¹.
_CLOSEST_PAIRS, _LIKE_A_GRID = 100, 0.6
_SMALLEST_GRID_SHIFT = 0.5  # in errors of the clustering
_SIGNIFICANCE = 3
# In w(θ) at zero separation. It falls to nothing at about a pixel's width.
_SMALLEST_HIDDEN = 0.01
_FEWEST_DENSITY_LENSES = 100
# In the logarithm of the factor on the columns. A pattern of 2% adds 4 × 10⁻⁴ to w(θ).
_SMALLEST_MISMATCH = 0.02


def grid_spacing(patches: Sequence[Rows]) -> float | None:
    """Return in radians how far apart the points of the rows' grid are, if they lie on one."""
    gaps = [np.zeros(0)]
    for rows in patches:
        points = distinct_points(np.c_[rows["ra"], rows["dec"]])
        gaps.append(KDTree(points, balanced_tree=False).query(points, [2])[0][:, 0])
    # Both ends of a close pair find it.
    closest = np.sort(np.concatenate(gaps))[: 2 * _CLOSEST_PAIRS]
    is_grid = len(closest) == 2 * _CLOSEST_PAIRS and closest[0] > _LIKE_A_GRID * closest[-1]
    return float(closest[-1]) if is_grid else None


def grid_findings(spacing: float, shifts: Array, noise: Array, symbol: str) -> list[HealthFinding]:
    """Return a finding if a grid of this spacing in radians moves the clustering.

    A grid has only some separations, which gives RR steps that DR lacks. `shifts` is 1 - DR / RR
    in each bin, and `noise` is its error. Both are in units of the clustering's error.
    """
    sizes = abs(shifts)[abs(shifts) > np.maximum(_SMALLEST_GRID_SHIFT, _SIGNIFICANCE * noise)]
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
    for lens_rows, random_rows in zip(lenses, randoms, strict=True):
        if (count := min(len(lens_rows["ra"]), len(random_rows["ra"]))) < 3:
            continue
        # The lenses must be no denser than the randoms, or they would have the nearer neighbours.
        kept = np.argsort(lens_rows["lot"])[:count]
        points = unit_vectors(lens_rows["ra"], lens_rows["dec"])[kept]
        _, nearest_random = KDTree(unit_vectors(random_rows["ra"], random_rows["dec"])).query(
            points
        )
        # The first is the lens itself, and the second often its companion at the same redshift.
        near_lens = KDTree(points).query(points, [3])[1][:, 0]
        factors, random_factors = np.log(lens_rows["local"][kept]), np.log(random_rows["local"])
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


# Duplicates

_CELL_DEGREES = 1 / 3600
_CONTROL_CELLS = 16
_SMALLEST_REPEATED_SHARE = 0.002
_STAKES = {
    "lenses": "Where they lie together, as in overlapping tiles, they add false clustering",
    "randoms": "That adds noise to w(θ), and false structure where they lie together",
}
_SOURCES_STAKE = "They add no information, so the analytic errors come out too small"


class DuplicateWatch:
    """Counts the pairs of rows that share a cell of about 1″.

    The pairs that share a cell 16 times as wide tell how many chance would give. `name` is
    "lenses", "randoms", or how messages name some sources.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        # The rows, the repeated rows, the pairs within a cell, and those that chance gives.
        self._counts = np.zeros(4)

    def add(self, patch: Rows) -> None:
        """Take in all the rows of one part of the sky."""
        if (rows := len(patch["ra"])) < 2:
            self._counts[0] += rows
            return
        cos_dec = max(np.cos(np.radians(abs(patch["dec"]).mean())), 1e-3)
        x, y = _cells(patch["ra"], _CELL_DEGREES / cos_dec), _cells(patch["dec"], _CELL_DEGREES)
        filled_cells, pairs = _cells_and_pairs(x, y)
        _, wider_pairs = _cells_and_pairs(x // _CONTROL_CELLS, y // _CONTROL_CELLS)
        by_chance = (wider_pairs - pairs) / (_CONTROL_CELLS**2 - 1)
        self._counts += rows, rows - filled_cells, pairs, by_chance

    def merge(self, other: Self) -> None:
        """Take in what another has seen."""
        self._counts += other._counts

    def findings(self) -> list[HealthFinding]:
        """Return what was found in all the patches."""
        rows, repeats, pairs, by_chance = self._counts
        # Real galaxies cluster, which may double the closest pairs.
        excess = pairs - 2 * by_chance - 5 * np.sqrt(by_chance)
        repeats *= 1 - by_chance / max(pairs, 1)
        if excess < 5 or repeats < _SMALLEST_REPEATED_SHARE * rows:
            return []
        message = (
            f"About {repeats:,.0f} of the {rows:,.0f} {self._name} ({repeats / rows:.1%}) repeat "
            f"another's position, where chance gives {by_chance:,.0f}. "
            f"{_STAKES.get(self._name, _SOURCES_STAKE)}. Keep one row for each object, and check "
            "that no file is listed twice."
        )
        return [HealthFinding("duplicates", message)]


def _cells(degrees: Array, size: float) -> Array:
    """Return each value's cell. A cell spans whole steps of any grid that they were rounded to."""
    steps = np.diff(np.unique(degrees[:4096]))
    grid = steps.min() if len(steps) > 10 and np.mean(steps < 1.5 * steps.min()) > 0.02 else 0
    is_rounded = grid > size / 4 and np.all(abs(steps / grid - np.round(steps / grid)) < 0.25)
    if is_rounded:
        size = grid * np.ceil(size / grid)
    return np.asarray((degrees - degrees.min() + grid / 2) / size).astype(np.int64)


def _cells_and_pairs(x: Array, y: Array) -> tuple[int, float]:
    """Return how many cells (x, y) have rows, and how many pairs of rows share a cell."""
    _, counts = np.unique((x << 32) | y, return_counts=True)
    return len(counts), float(counts @ (counts - 1) / 2)


# Maps

_LENSES_PER_CELL = 60
_FEWEST_CELLS, _MOST_CELLS, _MOST_ACROSS = 30, 2000, 200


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
        side = np.sqrt(area / np.clip(lenses / _LENSES_PER_CELL, _FEWEST_CELLS, _MOST_CELLS))
        cos_dec = np.sqrt(max(1 - np.mean(sines**2), 1e-4))
        spans = np.array([np.radians(east - west) * cos_dec, np.ptp(sines) / cos_dec])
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
