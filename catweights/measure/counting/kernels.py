"""The compiled sums over pairs and over shears, and the binary tree that both walk.

Each lens or random walks down a tree of the other catalogue by itself, so their different distances
do no harm. It stops at a node that it can take whole, or at a leaf, and sums that with vector
instructions. The kernels know only directions, distances and edges, which a `Counter` supplies.

The tree comes first, then `sum_pairs` with its `GalaxyTree`, then `sum_shears` with its
`SourceTree`. The two sums are each one long function, so that the compiler can vectorise them.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numpy.typing import DTypeLike

from catweights.base.arrays import Array
from catweights.base.messages import STEP, log

# Numba's cache has no annotations.
# mypy: allow-untyped-calls


Function = TypeVar("Function", bound=Callable[..., object])
START, STOP, NEXT = range(3)
"""A node's columns: its range of rows, and the first node that is not below it."""


class _Cache(FunctionCache):
    """Numba's cache, less the errors: code that cannot be read or kept is compiled again."""

    def load_overload(self, *arguments: object) -> object:
        try:
            return super().load_overload(*arguments)
        # Unpickling a damaged file can raise almost anything.
        except Exception:
            log.log(STEP, "The compiled code in %s is damaged, and is made again.", self.cache_path)
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: object) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def compiled(function: Function) -> Function:
    """Compile on the first call, and keep the machine code if there is anywhere to write it."""
    dispatcher = numba.njit(function, nogil=True, fastmath=True, error_model="numpy")
    with suppress(RuntimeError):
        # This is all that `cache=True` does, but for the class.
        dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


# Coordinates are rounded to this many steps, so that one number holds a coordinate and its row.
_STEPS = 2**30


@compiled
def halve(points: Array, leaf: int) -> tuple[Array, Array]:
    """Halve some points (rows, axes) along their longest side, until each part fits a leaf.

    Cuts lie at whole leaves, so only the last is partly empty.

    Returns:
        The rows' new order, and the nodes (nodes, 3). Each is followed by those below it.
    """
    rounded, (least, most) = np.empty(points.shape[::-1], np.int32), (points.min(), points.max())
    for axis, row in np.ndindex(rounded.shape):
        rounded[axis, row] = (points[row, axis] - least) * (_STEPS / max(most - least, 1e-100))
    # The low 32 bits of a key are its row.
    keys = np.arange(len(points))
    nodes = np.zeros((2 * -(-len(points) // leaf) - 1, 3), np.int64)
    nodes[0, STOP] = len(points)
    for node in range(len(nodes)):
        start, stop = nodes[node, START], nodes[node, STOP]
        leaves = -((start - stop) // leaf)
        nodes[node, NEXT] = node + 2 * leaves - 1
        if leaves > 1:
            cut, second = start + leaves // 2 * leaf, node + leaves // 2 * 2
            part = keys[start:stop]
            along = rounded[_longest_axis(rounded, part)]
            for n in range(len(part)):
                part[n] = np.int64(along[np.uint32(part[n])]) << 32 | np.uint32(part[n])
            _partition(part, cut - start)
            nodes[node + 1, START], nodes[node + 1, STOP] = start, cut
            nodes[second, START], nodes[second, STOP] = cut, stop
    return keys & 0xFFFFFFFF, nodes


@compiled
def _longest_axis(rounded: Array, keys: Array) -> int:
    longest = length = 0
    for axis, along in enumerate(rounded):
        low = high = along[np.uint32(keys[0])]
        for n in range(len(keys)):
            low, high = min(low, along[np.uint32(keys[n])]), max(high, along[np.uint32(keys[n])])
        if high - low > length:
            longest, length = axis, high - low
    return longest


@compiled
def _partition(keys: Array, cut: int) -> None:
    """Put the smallest of some distinct keys before the cut.

    This is Lomuto's selection. It has no branch on the keys, which the processor would mispredict.
    """
    while 0 < cut < len(keys):
        a, b, c = keys[0], keys[len(keys) // 2], keys[-1]
        pivot = max(min(a, b), min(max(a, b), c)) if len(keys) > 2 else max(a, c)
        below = np.uint64(0)
        for n in range(len(keys)):
            key = keys[n]
            keys[n], keys[below] = keys[below], key
            below += np.uint64(key < pivot)
        if below >= cut:
            keys = keys[:below]
        else:
            keys, cut = keys[below:], cut - len(keys[:below])


@compiled
def extent(points: Array, axis: int) -> tuple[float, float]:
    """Return the least and the greatest coordinate."""
    low = high = points[0, axis]
    for row in range(len(points)):
        low, high = min(low, points[row, axis]), max(high, points[row, axis])
    return low, high


_LEAF = 64
# Neighbours mostly fall in one bin, and each sum would wait for the last if they shared its place.
_COPIES = 8
# If a leaf spans so few, a vector sum for each bin is quicker than placing every pair.
_FEW_BINS = 8
_RIGHT_ANGLE = 2.0
"""As a squared chord."""


class GalaxyTree(NamedTuple):
    """Lenses or randoms. The last leaf is filled up with repeats that have no weight.

    Attributes:
        bounds: (nodes, 4, 2): the least and the greatest of the members' places.
        totals: (nodes, weightings).
        places: (rows, 4): each galaxy's direction and distance.
        offsets: (leaves, 4, 64): the same, less the leaf's least. They are small, so single
            precision places a pair to 10⁻⁷ of its separation.
        weights: (leaves, weightings, 64).
    """

    nodes: Array
    bounds: Array
    totals: Array
    places: Array
    offsets: Array
    weights: Array


def galaxy_tree(
    directions: Array, distances: Array, weights: Array, flatten: float, precision: DTypeLike
) -> GalaxyTree:
    """Return the tree of unit vectors (rows, 3), with weights (rows, weightings).

    Its leaves are 1 / `flatten` times as deep as they are wide, and are summed in some `precision`.
    """
    order, nodes = halve(np.c_[directions * np.median(distances), distances * flatten], _LEAF)
    places, leaves = np.c_[directions, distances].take(order, 0), -(-len(order) // _LEAF)
    offsets, by_leaf = (np.zeros((leaves, n, _LEAF), precision) for n in (4, weights.shape[1]))
    bounds, totals = _fill_leaves(nodes, places, weights.take(order, 0), offsets, by_leaf)
    return GalaxyTree(nodes, bounds, totals, places, offsets, by_leaf)


@compiled
def _fill_leaves(
    nodes: Array, places: Array, weights: Array, offsets: Array, by_leaf: Array
) -> tuple[Array, Array]:
    """Write a `GalaxyTree`'s offsets and its weights by leaf, and return its bounds and totals."""
    bounds, totals = np.zeros((len(nodes), 4, 2)), np.zeros((len(nodes), weights.shape[1]))
    for node in range(len(nodes)):
        start, stop = nodes[node, START], nodes[node, STOP]
        is_leaf = stop - start <= _LEAF
        for axis in range(4):
            low, high = extent(places[start:stop], axis)
            bounds[node, axis, 0], bounds[node, axis, 1] = low, high
            for n in range(_LEAF if is_leaf else 0):
                offsets[start // _LEAF, axis, n] = places[min(start + n, stop - 1), axis] - low
        for k in range(weights.shape[1]):
            for row in range(start, stop):
                totals[node, k] += weights[row, k]
                if is_leaf:
                    by_leaf[start // _LEAF, k, row - start] = weights[row, k]
    return bounds, totals


@compiled
def _pi_squared(a: float, b: float, chord_squared: float) -> float:
    return ((a - b) * (a + b)) ** 2 / ((a + b) ** 2 - a * b * chord_squared)


@compiled
def _r_squared(a: float, b: float, chord_squared: float) -> float:
    sines = chord_squared * (4 - chord_squared)
    return (a * b) ** 2 * sines / ((a + b) ** 2 - a * b * chord_squared)


@compiled
def _edges_below(edges: Array, value: float) -> int:
    count = 0
    for n in range(len(edges)):
        count += value >= edges[n]
    return count


@compiled
def sum_pairs(
    first: GalaxyTree, second: GalaxyTree, is_auto: bool, pi_edges: Array, r_edges: Array
) -> Array:
    """Return Σww' as (weightings, π bins, R bins). The edges in π are the bins' upper ones.

    The bins are exact to the tree's precision, and a tree paired with itself gives each pair once.
    On the sky, every distance is 1 and R is the chord.

    The line of sight runs through a pair's midpoint, as in TreeCorr's Rperp. For distances a and b
    whose directions are a chord c apart, and with S = (a + b)² - abc²,

        π² = (a² - b²)² / S        R² = a²b²c² (4 - c²) / S

    Within 90°, R grows with b and c, and π with |a - b| and c. So a node's corners bound its pairs,
    and one that lies within a single bin is taken whole. Galaxies over 90° apart are no pair.
    """
    nodes, bounds, totals, _, offsets, weights = second
    real = offsets.dtype.type
    pi_squared, r_squared = pi_edges**2, r_edges**2
    widest_bin = (r_squared[1:] / r_squared[:-1]).max()
    pi_max, r_max, weightings = pi_edges[-1], r_edges[-1], weights.shape[1]
    # There are bins for the pairs below and above the range, which saves asking about them.
    row = _COPIES * (len(r_edges) + 1)
    sums = np.zeros((weightings, row * (len(pi_edges) + 1)))
    along, across = np.empty(_LEAF, offsets.dtype), np.empty(_LEAF, offsets.dtype)
    index, zero = np.empty(_LEAF, np.uint32), real(0)
    for galaxy in range(first.nodes[0, STOP]):
        home, seat = galaxy // _LEAF, galaxy % _LEAF
        x, y = first.places[galaxy, 0], first.places[galaxy, 1]
        z, a = first.places[galaxy, 2], first.places[galaxy, 3]
        after = 0
        while after < len(nodes):
            node, after = after, nodes[after, NEXT]
            near, far = bounds[node, 3, 0], bounds[node, 3, 1]
            is_earlier = is_auto and nodes[node, STOP] <= home * _LEAF
            # |π| ≥ |a - b| and R ≥ c min(a, b), which settles most nodes cheaply.
            if is_earlier or near - a > pi_max or a - far > pi_max:
                continue
            least = most = 0.0
            for axis in range(3):
                below = bounds[node, axis, 0] - first.places[galaxy, axis]
                above = first.places[galaxy, axis] - bounds[node, axis, 1]
                least, most = least + max(below, above, 0.0) ** 2, most + min(below, above) ** 2
            if least * min(a, near) ** 2 > r_max**2 or least > _RIGHT_ANGLE:
                continue
            is_leaf = after == node + 1
            # Most nodes are plainly wider than any bin, which needs no division to tell.
            if not is_leaf and most > widest_bin * least and most * a * far > r_squared[0]:
                after = node + 1
                continue
            is_near_side, most = most < _RIGHT_ANGLE, min(most, _RIGHT_ANGLE)
            r_low = _edges_below(r_squared, _r_squared(a, near, least))
            r_high = _edges_below(r_squared, _r_squared(a, far, most))
            if r_low == len(r_edges) or r_high == 0:
                continue
            if r_low != r_high and not is_leaf:
                after = node + 1
                continue
            pi_low = _edges_below(pi_squared, _pi_squared(a, min(max(a, near), far), least))
            deepest = max(_pi_squared(a, near, most), _pi_squared(a, far, most))
            pi_high = _edges_below(pi_squared, deepest)
            corner = row * pi_low + _COPIES * r_low
            if r_low == r_high and pi_low == pi_high and is_near_side:
                for k in range(weightings):
                    sums[k, corner] += first.weights[home, k, seat] * totals[node, k]
                continue
            if not is_leaf:
                after = node + 1
                continue
            leaf = nodes[node, START] // _LEAF
            # Within its own leaf, a galaxy meets each pair from both ends.
            share = 0.5 if is_auto and leaf == home else 1.0
            dx, dy = real(x - bounds[node, 0, 0]), real(y - bounds[node, 1, 0])
            dz, deeper, own = real(z - bounds[node, 2, 0]), real(a - near), real(a)
            for n in range(_LEAF):
                # These are `_r_squared` and `_pi_squared`, with the gap a - b kept precise.
                u, v = dx - offsets[leaf, 0, n], dy - offsets[leaf, 1, n]
                w, gap = dz - offsets[leaf, 2, n], deeper - offsets[leaf, 3, n]
                chord, product, both = u * u + v * v + w * w, own * (own - gap), own + own - gap
                is_pair = chord < real(_RIGHT_ANGLE)
                inverse = real(1) / (both * both - product * chord) if is_pair else zero
                across[n] = product * product * chord * (real(4) - chord) * inverse
                along[n] = gap * both * gap * both * inverse
            pi_bins = range(pi_low, min(pi_high + 1, len(pi_edges)))
            r_bins = range(max(r_low, 1), min(r_high + 1, len(r_edges)))
            if len(pi_bins) * len(r_bins) <= _FEW_BINS:
                for pi_bin in pi_bins:
                    front, back = real(pi_bin and pi_squared[pi_bin - 1]), real(pi_squared[pi_bin])
                    for r_bin in r_bins:
                        inner, outer = real(r_squared[r_bin - 1]), real(r_squared[r_bin])
                        cell = row * pi_bin + _COPIES * r_bin
                        # Two weightings share each test. An odd one out has j = k, and adds once.
                        for k in range(0, weightings, 2):
                            j, of_k, of_j = min(k + 1, weightings - 1), zero, zero
                            for n in range(_LEAF):
                                in_r = (across[n] >= inner) & (across[n] < outer)
                                inside = real(in_r & (along[n] >= front) & (along[n] < back))
                                of_k += inside * weights[leaf, k, n]
                                of_j += inside * weights[leaf, j, n]
                            sums[k, cell] += share * first.weights[home, k, seat] * of_k
                            sums[j, cell] += (j - k) * share * first.weights[home, j, seat] * of_j
                continue
            for n in range(_LEAF):
                index[n] = corner + n % _COPIES if across[n] > zero else 0
            for edge in range(r_low, r_high):
                inner = real(r_squared[edge])
                for n in range(_LEAF):
                    index[n] += np.uint32(_COPIES) * np.uint32(across[n] >= inner)
            for edge in range(pi_low, pi_high):
                shallowest = real(pi_squared[edge])
                for n in range(_LEAF):
                    index[n] += np.uint32(row) * np.uint32(along[n] >= shallowest)
            for k in range(weightings):
                weight = share * first.weights[home, k, seat]
                for n in range(_LEAF):
                    sums[k, index[n]] += weight * weights[leaf, k, n]
    found = np.zeros((weightings, len(pi_edges), len(r_edges) - 1))
    for k, pi_bin, r_bin in np.ndindex(found.shape):
        for n in range(_COPIES):
            found[k, pi_bin, r_bin] += sums[k, row * pi_bin + _COPIES * (r_bin + 1) + n]
    return found


_SIDE = 16
_SHEAR_LEAF = _SIDE**2
# The share of the slop in angle by which a count may take the sky as flat.
_FLAT = 0.02
_TINY = cast(float, np.float32(1e-30))


class SourceTree(NamedTuple):
    """Some sources. Single precision is enough, since each lies close to its node's centre.

    Every node above a leaf holds its sources on a lattice of 16 × 16 points. Each source is shared
    among the four around it, which keeps the sources' dipole as well as their sum. A centroid would
    not: its error is the same for all the lenses on one side, and so adds up at a survey's edge.

    Attributes:
        axes: unit vectors along the plane's x and y, and to its origin: (3, 3).
        bounds: (nodes, 7): a box on the plane as its centre and half sides, the least and the
            greatest 4 / (1 + |s|²) in it, and the lattice's spacing as a squared chord. That is
            negative for a node without weight.
        values: (nodes, 8, 256): each point's offset in x and y, 4 / (1 + |s|²), w, wγ₁, wγ₂, and
            the two parts of s / (1 + |s|²).
    """

    axes: Array
    nodes: Array
    bounds: Array
    values: Array


def source_tree(directions: Array, centre: Array, weights: Array, shears: Array) -> SourceTree:
    """Return the tree of unit vectors (rows, 3) near a centre, with TreeCorr's shears (2, rows)."""
    first = np.cross(np.eye(3)[abs(centre).argmin()], centre)
    first /= np.linalg.norm(first)
    # Like west and north, x and y are right-handed as seen from inside the sphere.
    axes = np.array([first, np.cross(first, centre), centre])
    x, y, height = axes @ directions.T
    x, y = x / (1 + height), y / (1 + height)
    west_x, west_y, west_up = axes[:, :2] @ [directions[:, 1], -directions[:, 0]]
    west = (west_x - x * west_up) + 1j * (west_y - y * west_up)
    west[west == 0] = 1
    turned = weights * (shears[0] + 1j * shears[1]) * west / west.conj()
    order, nodes = halve(np.c_[x, y], _SHEAR_LEAF)
    turned = turned[order]
    points, amounts = np.c_[x[order], y[order]], np.c_[weights[order], turned.real, turned.imag]
    # The sums are a tenth quicker if no vector straddles two of the processor's cache lines.
    spare = np.zeros(len(nodes) * 8 * _SHEAR_LEAF + 16, np.float32)
    values = spare[-spare.ctypes.data % 64 // 4 :][: len(spare) - 16].reshape(len(nodes), 8, -1)
    return SourceTree(axes, nodes, _fill(points, amounts, nodes, values), values)


@compiled
def _fill(points: Array, amounts: Array, nodes: Array, values: Array) -> Array:
    """Write a `SourceTree`'s values, and return its bounds."""
    bounds, lattice = np.zeros((len(nodes), 7)), np.zeros((_SHEAR_LEAF, 3))
    for node in range(len(nodes)):
        start, stop = nodes[node, START], nodes[node, STOP]
        if not amounts[start:stop, 0].any():
            bounds[node, 6] = -1
            continue
        (left, right), (bottom, top) = extent(points[start:stop], 0), extent(points[start:stop], 1)
        x, y = (left + right) / 2, (bottom + top) / 2
        dx, dy = max(right - left, 1e-12) / (_SIDE - 1), max(top - bottom, 1e-12) / (_SIDE - 1)
        is_leaf = stop - start <= _SHEAR_LEAF
        lattice[:] = 0
        if is_leaf:
            lattice[: stop - start] = amounts[start:stop]
        else:
            _spread(points[start:stop], amounts[start:stop], (left, bottom), (dx, dy), lattice)
        for n in range(_SHEAR_LEAF):
            row = min(start + n, stop - 1)
            u = points[row, 0] if is_leaf else left + dx * (n // _SIDE)
            v = points[row, 1] if is_leaf else bottom + dy * (n % _SIDE)
            values[node, 0, n], values[node, 1, n] = u - x, v - y
            inverse = 1 / (1 + u * u + v * v)
            values[node, 2, n] = 4 * inverse
            for k in range(3):
                values[node, 3 + k, n] = lattice[n, k]
            values[node, 6, n], values[node, 7, n] = u * inverse, v * inverse
        wide, high = (right - left) / 2, (top - bottom) / 2
        bounds[node, 0], bounds[node, 1], bounds[node, 2], bounds[node, 3] = x, y, wide, high
        bounds[node, 4] = 4 / (1 + (abs(x) + wide) ** 2 + (abs(y) + high) ** 2)
        bounds[node, 5] = 4 / (1 + max(abs(x) - wide, 0) ** 2 + max(abs(y) - high, 0) ** 2)
        # A chord is at most twice as long as its image on the plane.
        bounds[node, 6] = 0 if is_leaf else 2 * (dx * dx + dy * dy)
    return bounds


@compiled
def _spread(
    points: Array,
    amounts: Array,
    corner: tuple[float, float],
    steps: tuple[float, float],
    lattice: Array,
) -> None:
    """Share each source's amounts among the four points of a lattice that lie around it."""
    for row in range(len(points)):
        u, v = (points[row, 0] - corner[0]) / steps[0], (points[row, 1] - corner[1]) / steps[1]
        i, j = min(int(u), _SIDE - 2), min(int(v), _SIDE - 2)
        u, v, cell = u - i, v - j, i * _SIDE + j
        for offset, share in (
            (0, (1 - u) * (1 - v)),
            (1, (1 - u) * v),
            (_SIDE, u * (1 - v)),
            (_SIDE + 1, u * v),
        ):
            for k in range(3):
                lattice[np.uint64(cell + offset), k] += share * amounts[row, k]


@compiled
def _turned(u: float, v: float, g1: float, g2: float) -> tuple[float, float]:
    """Return γ_t and γ_× for a lens in the direction (u, v), in single precision."""
    # With this factor f, cos 2φ = fu - 1 and sin 2φ = fv.
    factor = (u + u) / (u * u + v * v + _TINY)
    return g1 - factor * (g1 * u + g2 * v), g2 + factor * (g1 * v - g2 * u)


@compiled
def sum_shears(
    tree: SourceTree,
    directions: Array,
    edges: Array,
    weights: Array,
    factors: Array,
    slop: tuple[float, float],
) -> Array:
    """Return Σww'kγ_t, Σww'kγ_× and Σww' as (3, samples, bins).

    Positions are complex numbers on the stereographic plane, which keeps angles. From a source s, a
    lens l lies in the direction of (l - s) / (1 + s*l), or that of l - s + s|l - s|² / (1 + |s|²).
    The chord between them is 2|l - s| / √((1 + |l|²)(1 + |s|²)).

    Args:
        directions: the lenses' unit vectors, (lenses, 3).
        edges: each lens's bin edges as chords, (lenses, bins + 1).
        weights, factors: w in each sample (lenses, samples), and k (lenses,).
        slop: the widest lattice spacing, as a share of the distance: where a node crosses a bin's
            edge, and anywhere. An edge's lattices are then the same from wherever a lens sees them,
            so that they add no pairs on average.
    """
    axes, nodes, bounds, values = tree
    bins, zero = edges.shape[1] - 1, np.float32(0)
    sums, of_lens = np.zeros((3, weights.shape[1], bins)), np.zeros((3, bins))
    squared, tangential = np.empty(_SHEAR_LEAF, np.float32), np.empty(_SHEAR_LEAF, np.float32)
    cross, limits = np.empty(_SHEAR_LEAF, np.float32), np.empty(bins + 1)
    for lens in range(len(directions)):
        a, b, c = directions[lens, 0], directions[lens, 1], directions[lens, 2]
        height = max(1 + a * axes[2, 0] + b * axes[2, 1] + c * axes[2, 2], 1e-12)
        x = (a * axes[0, 0] + b * axes[0, 1] + c * axes[0, 2]) / height
        y = (a * axes[1, 0] + b * axes[1, 1] + c * axes[1, 2]) / height
        # Every length below is a squared chord times this scale, so the walk takes no roots.
        scale, after, lowest, highest = 1 + x * x + y * y, 0, bins, 0
        for edge in range(bins + 1):
            limits[edge] = edges[lens, edge] ** 2 * scale
        while after < len(nodes):
            node, after = after, nodes[after, NEXT]
            cx, cy, spacing = x - bounds[node, 0], y - bounds[node, 1], bounds[node, 6] * scale
            wide, tall = bounds[node, 2], bounds[node, 3]
            near = (max(abs(cx) - wide, 0) ** 2 + max(abs(cy) - tall, 0) ** 2) * bounds[node, 4]
            if spacing < 0 or near >= limits[bins]:
                continue
            far = ((abs(cx) + wide) ** 2 + (abs(cy) + tall) ** 2) * bounds[node, 5]
            if far < limits[0]:
                continue
            if spacing > slop[1] ** 2 * max(near, limits[0]):
                after = node + 1
                continue
            low = high = 0
            for edge in range(bins + 1):
                low += near >= limits[edge]
                high += far >= limits[edge]
            if low < high and spacing > slop[0] ** 2 * limits[low]:
                after = node + 1
                continue
            dx, dy = np.float32(cx), np.float32(cy)
            # The sky's curvature turns a direction by up to |s||l - s|, which a slop may allow.
            if (4 - bounds[node, 4]) * far < (_FLAT * slop[1] * bounds[node, 4]) ** 2:
                for n in range(_SHEAR_LEAF):
                    ex, ey = dx - values[node, 0, n], dy - values[node, 1, n]
                    squared[n] = (ex * ex + ey * ey) * values[node, 2, n]
                    tangential[n], cross[n] = _turned(
                        ex, ey, values[node, 4, n], values[node, 5, n]
                    )
            else:
                for n in range(_SHEAR_LEAF):
                    ex, ey = dx - values[node, 0, n], dy - values[node, 1, n]
                    on_plane = ex * ex + ey * ey
                    squared[n] = on_plane * values[node, 2, n]
                    tangential[n] = ex + on_plane * values[node, 6, n]
                    cross[n] = ey + on_plane * values[node, 7, n]
                # Two short loops keep more points in the processor at once than one long one.
                for n in range(_SHEAR_LEAF):
                    g1, g2 = values[node, 4, n], values[node, 5, n]
                    tangential[n], cross[n] = _turned(tangential[n], cross[n], g1, g2)
            low, high = max(low - 1, 0), min(high, bins)
            lowest, highest = min(lowest, low), max(highest, high)
            for index in range(low, high):
                inner, outer = np.float32(limits[index]), np.float32(limits[index + 1])
                sum_t, sum_x, sum_w = zero, zero, zero
                for n in range(_SHEAR_LEAF):
                    inside = np.float32((squared[n] >= inner) & (squared[n] < outer))
                    sum_t += inside * tangential[n]
                    sum_x += inside * cross[n]
                    sum_w += inside * values[node, 3, n]
                of_lens[0, index] += sum_t * factors[lens]
                of_lens[1, index] += sum_x * factors[lens]
                of_lens[2, index] += sum_w
        for index in range(lowest, highest):
            for k in range(3):
                for sample in range(weights.shape[1]):
                    sums[k, sample, index] += weights[lens, sample] * of_lens[k, index]
                of_lens[k, index] = 0
    return sums
