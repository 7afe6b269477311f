"""Findings along the line of sight.

- `random_redshifts`: the randoms' n(z) is not the lenses'.
- `coarse_redshifts`: the redshifts are rounded, photometric, or those of other rows.
- `shared_draws`: several files of randoms have the same redshifts.

Distances are comoving, in Mpc/h. The thresholds give the false-alarm rates in docs/validation.md.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree
from scipy.special import chdtrc

from catweights.base.arrays import Array, bin_index, midpoints, ratio, stream
from catweights.health.findings import HealthFinding
from catweights.survey.columns import first_values
from catweights.survey.footprint import unit_vectors
from catweights.survey.samples import Rows
from catweights.tables.formats import open_catalog
from catweights.theory.cosmology import universe
from catweights.theory.projected import fiducial_inverse_critical
from catweights.theory.survey import Survey, known

# The depth of the thinnest shells, and of those that are tested.
_SHELL, _TESTED_DEPTHS = 2.0, (10, 40, 160)
_FALSE_ALARM = 1e-4
_FEWEST_LENSES = 10
# In errors of w_p.
_SMALLEST_SHIFT = 0.5
# In h/Mpc, where the power peaks. A large survey may be in pieces that feel this scale.
_PEAK_K = 0.015
_REDRAW = 'set [lenses] random_z = "Z_DRAWN", which gives the randoms the lenses\' n(z)'


@dataclass(frozen=True)
class Profiles:
    """The lenses and the randoms in thin shells of distance.

    Attributes:
        distance, z: of the shells' edges, (shells + 1,).
        rows, weights: each shell's share of them, (2, shells).
        squares: Σw² over the square of the whole sample's Σw, (2, shells).
    """

    distance: Array
    z: Array
    rows: Array
    weights: Array
    squares: Array

    @classmethod
    def of(cls, survey: Survey, catalogs: Iterable[Iterable[Rows]]) -> Self:
        """Tally the blocks of the lenses, and those of the randoms."""
        grid_z = np.linspace(survey.z_edges[0], survey.z_edges[-1], 2000)
        grid = universe(survey.cosmology).distance(grid_z)
        distance = np.linspace(grid[0], grid[-1], int(np.ptp(grid) / _SHELL) + 2)
        z = np.interp(distance, grid, grid_z)
        # Σw⁰, Σw and Σw² of both catalogues. Cell 0 takes the rows outside the slices.
        sums = np.zeros((3, 2, len(z)))
        for index, blocks in enumerate(catalogs):
            for block in blocks:
                cells, weight = bin_index(z, block["z"]) + 1, block["weight"]
                sums[:, index] += [np.bincount(cells, weight**power, len(z)) for power in range(3)]
        rows, weights, squares = sums[..., 1:]
        count, total = rows.sum(axis=1, keepdims=True), weights.sum(axis=1, keepdims=True)
        return cls(distance, z, rows / count, weights / total, squares / total**2)

    def merged(self, width: float) -> "Profiles":
        """Return them in shells of about this depth."""
        count = len(self.z) - 1
        edges = np.linspace(0, count, max(round(count * _SHELL / width), 2) + 1).astype(int)
        sums = np.add.reduceat([self.rows, self.weights, self.squares], edges[:-1], -1)
        return Profiles(self.distance[edges], self.z[edges], *sums)

    @property
    def is_filled(self) -> Array:
        """Which shells should hold enough lenses to say anything."""
        return np.asarray(self.weights.mean(axis=0) > _FEWEST_LENSES * self.squares[0].sum())

    def offset(self, column: Array, pi_max: float) -> float:
        """Return what their difference adds to w_p in Mpc/h, with a weight in each shell.

        w_p counts only pairs that are close in redshift. If the lenses per random differ from their
        mean by δ(χ), every bin gains ∫ dπ ⟨δ(χ) δ(χ + π)⟩ within ±π_max, or about 2 π_max ⟨δ²⟩.
        """
        per_area, step = column / midpoints(self.distance), np.diff(self.distance).mean()
        excess, randoms = np.subtract(*self.weights) * per_area, self.weights[1] * per_area
        added, pairs = np.correlate(excess, excess, "full"), np.correlate(randoms, randoms, "full")
        lags = step * abs(np.arange(1 - len(column), len(column)))
        # No galaxy pairs with itself.
        added[lags == 0] -= self.squares.sum(axis=0) @ per_area**2
        return float(step * ratio(added, pairs)[lags < pi_max].sum())


def radial_findings(
    seen: Profiles, survey: Survey, amplitude: float, column: Array, error: float
) -> list[HealthFinding]:
    """Return a finding if the two differ by more than structure explains, and w_p feels it.

    Args:
        amplitude: a high estimate of the clustering over the model's.
        column: the clustering weight in each shell.
        error: the smallest of the wide bin's w_p.
    """
    if not any(_differ(seen.merged(width), survey, amplitude) for width in _TESTED_DEPTHS):
        return []
    geometry = known(survey.geometry)
    pairs = (seen.weights[1] * column / midpoints(seen.distance)) ** 2
    usual = np.average(_cosmic_variance(seen, survey, amplitude), weights=pairs)
    if (added := seen.offset(column, geometry.pi_max) - usual) < _SMALLEST_SHIFT * error:
        return []
    z, (lenses, randoms) = midpoints(seen.z), seen.weights
    inverse_critical = fiducial_inverse_critical(geometry, survey.sources[-1].nz, z)
    pair_weight = (inverse_critical / midpoints(seen.distance)) ** 2
    boost = float(ratio(pair_weight @ lenses, pair_weight @ randoms)) - 1
    message = (
        f"The randoms' n(z) is not the lenses'. That adds about {added:.2g} Mpc/h to every bin of "
        f"w_p, or up to {added / error:.1f}σ, and lowers σ8. ΔΣ does not change, but its boost "
        f"factor does by {boost:+.1%}. {_cause(seen, column, geometry.pi_max)}"
    )
    return [HealthFinding("random_redshifts", message)]


def _cosmic_variance(seen: Profiles, survey: Survey, amplitude: float) -> Array:
    """Return a high estimate of the variance of each shell's mean density, times its depth.

    It is (b + f μ²)² P(k) / A in Mpc/h, with Kaiser's factor at μ² = ½. A is the shell's comoving
    area, and k = 1.5 √(π / A) is the scale of the footprint.
    """
    z, background = midpoints(seen.z), universe(survey.cosmology)
    area = survey.area * midpoints(seen.distance) ** 2
    k = np.maximum(1.5 * np.sqrt(np.pi / area), _PEAK_K)
    bias = np.sqrt(amplitude) * survey.bias.at(z, background) + background.growth_rate(z) / 2
    return np.asarray(bias**2 * background.power(k, z) / area)


def _differ(seen: Profiles, survey: Survey, amplitude: float) -> bool:
    """Return whether the lenses and the randoms differ by more than noise and structure allow.

    The tests are of all the shells together, the worst alone, and the two sides of each edge.
    """
    mean = seen.weights.mean(axis=0)
    cosmic = _cosmic_variance(seen, survey, amplitude) / np.diff(seen.distance)
    # Square roots tame the tails of small numbers and of lognormal densities.
    contrast = ratio(2 * np.subtract(*np.sqrt(seen.weights)), np.sqrt(mean))[seen.is_filled]
    precision = (mean / (seen.squares.sum() + mean * cosmic))[seen.is_filled]
    if len(contrast) < 2:
        return False
    # Both were normalised to the same total, so only differences between shells count.
    contrast -= np.average(contrast, weights=precision)
    chi2, below = contrast**2 * precision, np.cumsum(precision)[:-1]
    edge_chi2 = np.cumsum(contrast * precision)[:-1] ** 2 / below / (1 - below / precision.sum())
    p_together = chdtrc(len(chi2) - 1, chi2.sum())
    p_worst = len(chi2) * chdtrc(1, max(chi2.max(), edge_chi2.max()))
    return bool(min(p_together, p_worst) < _FALSE_ALARM)


def _cause(seen: Profiles, column: Array, pi_max: float) -> str:
    """Return the likeliest cause, and its mend."""
    shells, added = seen.merged(_TESTED_DEPTHS[0]), seen.offset(column, pi_max)
    lenses, randoms = shells.weights
    for name, shares, others in (("lenses", lenses, randoms), ("randoms", randoms, lenses)):
        if (empty := np.flatnonzero(shells.is_filled & (shares < others / 20))).size > 1:
            run = np.split(empty, np.flatnonzero(np.diff(empty) > 1) + 1)[0]
            return (
                f"There are almost no {name} at {shells.z[run[0]]:.3f} < z < "
                f"{shells.z[run[-1] + 1]:.3f}, as after a cut on one file alone. Leave that range "
                f"out of [lenses] z_edges, or {_REDRAW}."
            )
    peak = np.argmax(np.convolve(np.subtract(*seen.weights), np.ones(5), "same"))
    is_pile = abs(np.arange(len(column)) - peak) <= 2
    rest = np.where(is_pile, seen.weights[1], seen.weights[0])
    without = replace(seen, weights=np.array([rest / rest.sum(), seen.weights[1]]))
    if without.offset(column, pi_max) < added / 2:
        return (
            f"An extra {1 - rest.sum():.1%} of the lenses lie near z = {seen.z[peak]:.3f}, as "
            "failed redshifts do. Leave them out with [lenses] select, on their quality flag."
        )
    if replace(seen, weights=seen.rows).offset(column, pi_max) < added / 3:
        changes = ratio((shells.weights - shells.rows) ** 2, shells.rows).sum(axis=1)
        key = ("weight", "random_weight")[changes.argmax()]
        return (
            f"Their numbers agree, but [lenses] {key} changes with redshift, as an FKP weight "
            "does. Take any FKP weight out of it."
        )
    if step := _step(seen.merged(_TESTED_DEPTHS[1])):
        return (
            f"The lenses per random jump near z = {step:.2f}, as they do between two tracers with "
            f"randoms of their own. Give each tracer its own run, or {_REDRAW}."
        )
    return f"Check that the randoms were made for this selection of lenses, or {_REDRAW}."


def _step(seen: Profiles) -> float | None:
    """Return the redshift of a jump, if that describes the difference better than a slope."""
    lenses, randoms = seen.weights[:, seen.is_filled]
    z, contrast = midpoints(seen.z)[seen.is_filled], ratio(lenses, lenses + randoms)

    def misfit(shape: Array) -> float:
        fitted = np.polyval(np.polyfit(shape, contrast, 1), shape)
        return float(randoms @ (contrast - fitted) ** 2)

    misfits = {float(edge): misfit(1.0 * (z > edge)) for edge in midpoints(z)}
    best = min(misfits, key=misfits.__getitem__, default=None)
    return best if best and misfits[best] < 0.7 * misfit(z) else None


# A grid can put a bin's pairs off by half a step, and most of w_p is in the first bin of π.
_LARGEST_STEP = 0.25
# In Mpc/h. Of the close pairs' excess within _FAR along the line of sight, velocities leave about
# 0.8 within _NEAR. An error of 0.01 (1 + z) leaves 0.35.
_ACROSS, _NEAR, _FAR, _LEAST_SHARE = 10.0, 20.0, 100.0, 0.6
# Real galaxies have over 30% more such pairs within _NEAR than chance gives. They cannot in a
# shallow sample, where chance alone puts many pairs that near.
_LEAST_EXCESS, _SHALLOW = 0.1, 0.25
_NEIGHBOURS, _FEWEST_PATCHES, _SIGNIFICANCE = 20, 8, 3.5


def rounding_findings(name: str, z: Array, survey: Survey, first_bin: float) -> list[HealthFinding]:
    """Return a finding if some redshifts lie on a grid that is coarse beside a bin of π."""
    distinct = np.unique(z)
    if not 1 < len(distinct) < len(z) / 2:
        return []
    step = float(np.median(np.diff(distinct)))
    depth = step * float(universe(survey.cosmology).distance_slope(np.median(z)))
    # Randoms that copy a few lenses' redshifts have as few distinct ones, but not evenly spaced.
    is_even = np.mean(abs(np.diff(distinct) / step - 1) < 0.1) > 0.5
    if not is_even or depth < _LARGEST_STEP * first_bin:
        return []
    message = (
        f"The {name}' redshifts are rounded to a grid of {step:.2g}, which is {depth:.2g} Mpc/h. "
        f"w_p's first bin along the line of sight is {first_bin:.2g} Mpc/h, so w_p is wrong or "
        'lost. Use a column with more decimals, or set [measure] statistics = "angular".'
    )
    return [HealthFinding("coarse_redshifts", message)]


def _is_positive(by_patch: Array) -> bool:
    """Return whether a mean over the patches is significantly above 0."""
    return bool(by_patch.mean() > _SIGNIFICANCE * by_patch.std(ddof=1) / np.sqrt(len(by_patch)))


def scatter_findings(patches: Sequence[Rows], survey: Survey) -> list[HealthFinding]:
    """Return a finding if lenses that are close on the sky are spread along the line of sight.

    Each pair is compared with one whose second lens comes from anywhere in the survey.
    """
    if len(patches) < _FEWEST_PATCHES:
        return []
    distances = [universe(survey.cosmology).distance(rows["z"]) for rows in patches]
    anywhere, generator = np.hstack(distances), stream("unrelated lenses")
    largest_angle, counts = _ACROSS / np.median(anywhere), []
    for rows, distance in zip(patches, distances, strict=True):
        tree = KDTree(unit_vectors(rows["ra"], rows["dec"]))
        # In a dense sample, a smaller angle already gives enough pairs.
        angle = min(largest_angle, np.median(tree.query(tree.data[:20], [_NEIGHBOURS])[0]))
        first, second = distance[tree.query_pairs(angle, output_type="ndarray").T]
        unrelated = generator.choice(anywhere, (4, len(first)))
        real, shuffled = abs(first - second), abs(first - unrelated)
        depths = _NEAR, _FAR, np.inf
        counts.append([(np.sum(real < depth), np.sum(shuffled < depth) / 4) for depth in depths])
    seen, by_chance = np.transpose(counts)  # each is (depths, patches)
    near, far, _ = seen - by_chance
    is_deep = by_chance[0].sum() < _SHALLOW * by_chance[-1].sum()
    if is_deep and _is_positive(_LEAST_EXCESS * by_chance[0] - near):
        message = (
            "Lenses that are close on the sky are no closer in redshift than any two. That erases "
            "w_p, and raises σ8. Check that [lenses] z is the right column, and that a join or a "
            "sort has not given the redshifts to other rows."
        )
        return [HealthFinding("coarse_redshifts", message)]
    if not _is_positive(_LEAST_SHARE * far - near):
        return []
    message = (
        f"The lenses' redshifts seem to scatter, as photometric ones do. Of their clustering "
        f"within {_FAR:g} Mpc/h along the line of sight, {near.sum() / far.sum():.0%} is within "
        f"{_NEAR:g} Mpc/h, where spectroscopic redshifts give about 80%. That lowers w_p, and "
        'raises σ8. Set [lenses] z_error and [measure] statistics = "angular", or keep only the '
        "spectroscopic lenses with [lenses] select."
    )
    return [HealthFinding("coarse_redshifts", message)]


_FIRST_ROWS = 50


def shared_draw_findings(
    files: Iterable[Any], column: str, hdu: int | str | None
) -> list[HealthFinding]:
    """Return a finding if several files start with the same redshifts in the same order."""
    starts: Counter[bytes] = Counter()
    for file in files:
        with open_catalog(file, hdu, column) as catalog:
            if catalog.has(column):
                z = first_values(catalog, catalog.find(column, ""))[:_FIRST_ROWS]
                # Files that are sorted by redshift can start alike without sharing any draws.
                if np.any(np.diff(z) < 0) and np.any(np.diff(z) > 0) and len(z) == _FIRST_ROWS:
                    starts[z.tobytes()] += 1
    if not (count := sum(copies for copies in starts.values() if copies > 1)):
        return []
    message = (
        f"{count} files of randoms have the same sequence of {column}. If they are in sky order, "
        "neighbours then share a redshift, which can raise w(θ) by over half. Draw each file's "
        "redshifts with its own seed. If catweights drew them, `catweights run` draws them anew."
    )
    return [HealthFinding("shared_draws", message)]
