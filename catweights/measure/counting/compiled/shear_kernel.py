"""The shear around each lens, with distant sources merged onto lattices.

Positions are complex numbers on the stereographic plane, which keeps angles. From a source s, a
lens l lies in the direction of (l - s) / (1 + s*l), or that of l - s + s|l - s|² / (1 + |s|²).
The chord between them is 2|l - s| / √((1 + |l|²)(1 + |s|²)).

Every node above a leaf holds its sources on a lattice of 16 × 16 points. Each source is shared
among the four around it, which keeps the sources' dipole as well as their sum. A centroid would
not: its error is the same for all the lenses on one side, and so adds up at a survey's edge.
"""

from typing import NamedTuple

import numpy as np

from catweights.base.arrays import Array
from catweights.measure.counting.compiled.nodes import NEXT, START, STOP, compiled, extent, halve

_SIDE = 16
_LEAF = _SIDE**2


class SourceTree(NamedTuple):
    """Some sources. Single precision is enough, since each lies close to its node's centre.

    Attributes:
        axes: unit vectors along the plane's x and y, and to its origin: (3, 3).
        bounds: (nodes, 4): a centre on the plane, then as chords the radius and the lattice's
            spacing. A node without weight has a negative radius.
        values: (nodes, 6, 256): each point's offset in x and y, 4 / (1 + |s|²), w, wγ₁ and wγ₂.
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
    points = np.c_[x, y] / (1 + height[:, None])
    west_x, west_y, west_up = axes[:, :2] @ [directions[:, 1], -directions[:, 0]]
    west = (west_x - points[:, 0] * west_up) + 1j * (west_y - points[:, 1] * west_up)
    west[west == 0] = 1
    turned = weights * (shears[0] + 1j * shears[1]) * west / west.conj()
    order, nodes = halve(points, _LEAF)
    amounts = np.c_[weights, turned.real, turned.imag][order]
    return SourceTree(axes, nodes, *_fill(points, amounts, nodes))


@compiled
def _fill(points: Array, amounts: Array, nodes: Array) -> tuple[Array, Array]:
    bounds, values = np.zeros((len(nodes), 4)), np.zeros((len(nodes), 6, _LEAF), np.float32)
    lattice = np.zeros((_LEAF, 3))
    for node in range(len(nodes)):
        start, stop = nodes[node, START], nodes[node, STOP]
        if extent(amounts[start:stop], 0)[1] == 0:
            bounds[node, 2] = -1
            continue
        (left, right), (bottom, top) = extent(points[start:stop], 0), extent(points[start:stop], 1)
        x, y = (left + right) / 2, (bottom + top) / 2
        dx, dy = max(right - left, 1e-12) / (_SIDE - 1), max(top - bottom, 1e-12) / (_SIDE - 1)
        is_leaf = stop - start <= _LEAF
        lattice[:] = 0
        for row in range(start, stop):
            u, v = (points[row, 0] - left) / dx, (points[row, 1] - bottom) / dy
            i, j = min(int(u), _SIDE - 2), min(int(v), _SIDE - 2)
            u, v, cell = u - i, v - j, i * _SIDE + j
            for k in range(3):
                if is_leaf:
                    lattice[row - start, k] = amounts[row, k]
                    continue
                lattice[cell, k] += (1 - u) * (1 - v) * amounts[row, k]
                lattice[cell + 1, k] += (1 - u) * v * amounts[row, k]
                lattice[cell + _SIDE, k] += u * (1 - v) * amounts[row, k]
                lattice[cell + _SIDE + 1, k] += u * v * amounts[row, k]
        for n in range(_LEAF):
            row = min(start + n, stop - 1)
            u = points[row, 0] if is_leaf else left + dx * (n // _SIDE)
            v = points[row, 1] if is_leaf else bottom + dy * (n % _SIDE)
            values[node, 0, n], values[node, 1, n] = u - x, v - y
            values[node, 2, n] = 4 / (1 + u * u + v * v)
            for k in range(3):
                values[node, 3 + k, n] = lattice[n, k]
        # A chord is at most twice as long as its image on the plane.
        diagonal = np.sqrt(dx * dx + dy * dy)
        bounds[node, 0], bounds[node, 1] = x, y
        bounds[node, 2] = diagonal * (_SIDE - 1)
        bounds[node, 3] = 0 if is_leaf else diagonal * np.sqrt(2)
    return bounds, values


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

    Args:
        directions: the lenses' unit vectors, (lenses, 3).
        edges: each lens's bin edges as chords, (lenses, bins + 1).
        weights, factors: w in each sample (lenses, samples), and k (lenses,).
        slop: the widest lattice spacing, as a share of the distance: where a node crosses a bin's
            edge, and anywhere. An edge's lattices are then the same from wherever a lens sees them,
            so that they add no pairs on average.
    """
    axes, nodes, bounds, values = tree
    bins, zero, one = edges.shape[1] - 1, np.float32(0), np.float32(1)
    sums, own = np.zeros((3, weights.shape[1], bins)), np.zeros((3, bins))
    squared, tangential = np.empty(_LEAF, np.float32), np.empty(_LEAF, np.float32)
    cross = np.empty(_LEAF, np.float32)
    for lens in range(len(directions)):
        a, b, c = directions[lens, 0], directions[lens, 1], directions[lens, 2]
        height = max(1 + a * axes[2, 0] + b * axes[2, 1] + c * axes[2, 2], 1e-12)
        x = (a * axes[0, 0] + b * axes[0, 1] + c * axes[0, 2]) / height
        y = (a * axes[1, 0] + b * axes[1, 1] + c * axes[1, 2]) / height
        scale, after, lowest, highest = 1 + x * x + y * y, 0, bins, 0
        while after < len(nodes):
            node, after = after, nodes[after, NEXT]
            cx, cy, radius = bounds[node, 0], bounds[node, 1], bounds[node, 2]
            chord = 2 * np.sqrt(((x - cx) ** 2 + (y - cy) ** 2) / (scale * (1 + cx**2 + cy**2)))
            near, far = chord - radius, chord + radius
            if radius < 0 or near >= edges[lens, bins] or far < edges[lens, 0]:
                continue
            low = high = 0
            for edge in range(bins + 1):
                low += near >= edges[lens, edge]
                high += far >= edges[lens, edge]
            is_rough = low < high and bounds[node, 3] > slop[0] * edges[lens, low]
            if is_rough or bounds[node, 3] > slop[1] * max(near, edges[lens, 0]):
                after = node + 1
                continue
            dx, dy = np.float32(x - cx), np.float32(y - cy)
            sx, sy = np.float32(cx), np.float32(cy)
            for n in range(_LEAF):
                ox, oy = values[node, 0, n], values[node, 1, n]
                ex, ey = dx - ox, dy - oy
                squared[n] = (ex * ex + ey * ey) * values[node, 2, n]
                bend = np.float32(0.25) * squared[n]
                tangential[n], cross[n] = ex + bend * (sx + ox), ey + bend * (sy + oy)
            # Two short loops keep more points in the processor at once than one long one.
            for n in range(_LEAF):
                u, v = tangential[n], cross[n]
                inverse = one / (u * u + v * v + np.float32(1e-30))
                cos_2phi, sin_2phi = (u * u - v * v) * inverse, (u + u) * v * inverse
                tangential[n] = -values[node, 4, n] * cos_2phi - values[node, 5, n] * sin_2phi
                cross[n] = values[node, 4, n] * sin_2phi - values[node, 5, n] * cos_2phi
            low, high = max(low - 1, 0), min(high, bins)
            lowest, highest = min(lowest, low), max(highest, high)
            for index in range(low, high):
                inner = np.float32(edges[lens, index] ** 2 * scale)
                outer = np.float32(edges[lens, index + 1] ** 2 * scale)
                sum_t, sum_x, sum_w = zero, zero, zero
                for n in range(_LEAF):
                    inside = np.float32((squared[n] >= inner) & (squared[n] < outer))
                    sum_t += inside * tangential[n]
                    sum_x += inside * cross[n]
                    sum_w += inside * values[node, 3, n]
                own[0, index] += sum_t * factors[lens]
                own[1, index] += sum_x * factors[lens]
                own[2, index] += sum_w
        for index in range(lowest, highest):
            for k in range(3):
                for sample in range(weights.shape[1]):
                    sums[k, sample, index] += weights[lens, sample] * own[k, index]
                own[k, index] = 0
    return sums
