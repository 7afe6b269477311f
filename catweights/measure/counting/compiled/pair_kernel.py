"""Pairs of galaxies in exact bins of π and R. On the sky, every distance is 1 and R is the chord.

The line of sight runs through a pair's midpoint, as in TreeCorr's Rperp. For distances a and b
whose directions are a chord c apart, and with S = (a + b)² - abc²,

    π² = (a² - b²)² / S        R² = a²b²c² (4 - c²) / S

Within 90°, R grows with b and c, and π with |a - b| and c. So a node's corners bound its pairs, and
one that lies within a single bin is taken whole. Galaxies over 90° apart are no pair.
"""

from typing import NamedTuple

import numpy as np

from catweights.base.arrays import Array
from catweights.measure.counting.compiled.nodes import NEXT, START, STOP, compiled, extent, halve

_LEAF = 64
# Neighbours mostly fall in one bin, and each sum would wait for the last if they shared its place.
_COPIES = 8
_RIGHT_ANGLE = 2.0
"""As a squared chord."""


class GalaxyTree(NamedTuple):
    """Lenses or randoms. The last leaf is filled up with repeats that have no weight.

    Attributes:
        bounds: (nodes, 6): a direction, the chord from it to the furthest member's, and the least
            and greatest distance.
        totals: (nodes, weightings).
        places: (leaves, 4, 64): each galaxy's direction and distance.
        weights: (leaves, weightings, 64).
    """

    nodes: Array
    bounds: Array
    totals: Array
    places: Array
    weights: Array


def galaxy_tree(directions: Array, distances: Array, weights: Array, flatten: float) -> GalaxyTree:
    """Return the tree of unit vectors (rows, 3), with weights (rows, weightings).

    Its leaves are 1 / `flatten` times as deep as they are wide.
    """
    order, nodes = halve(np.c_[directions * np.median(distances), distances * flatten], _LEAF)
    places, weights = np.c_[directions, distances][order], weights[order]
    running = np.vstack([0 * weights[:1], weights.cumsum(axis=0)])
    spare = (0, -len(order) % _LEAF), (0, 0)
    leaves = (
        np.pad(each, spare, mode).reshape(-1, _LEAF, each.shape[1]).swapaxes(1, 2).copy()  # type: ignore[call-overload]
        for each, mode in ((places, "edge"), (weights, "constant"))
    )
    totals = running[nodes[:, STOP]] - running[nodes[:, START]]
    return GalaxyTree(nodes, _bounds(places, nodes), totals, *leaves)


@compiled
def _bounds(places: Array, nodes: Array) -> Array:
    bounds = np.zeros((len(nodes), 6))
    for node in range(len(nodes)):
        own = places[nodes[node, START] : nodes[node, STOP]]
        for axis in range(3):
            low, high = extent(own, axis)
            bounds[node, axis] = (low + high) / 2
        x, y, z, widest = bounds[node, 0], bounds[node, 1], bounds[node, 2], 0.0
        for n in range(len(own)):
            widest = max(widest, (own[n, 0] - x) ** 2 + (own[n, 1] - y) ** 2 + (own[n, 2] - z) ** 2)
        bounds[node, 3] = np.sqrt(widest)
        bounds[node, 4], bounds[node, 5] = extent(own, 3)
    return bounds


@compiled
def _along(a: float, b: float, chord_squared: float) -> float:
    return ((a - b) * (a + b)) ** 2 / ((a + b) ** 2 - a * b * chord_squared)


@compiled
def _across(a: float, b: float, chord_squared: float) -> float:
    sines = chord_squared * (4 - chord_squared)
    return (a * b) ** 2 * sines / ((a + b) ** 2 - a * b * chord_squared)


@compiled
def _passed(edges: Array, value: float) -> int:
    count = 0
    for n in range(len(edges)):
        count += value >= edges[n]
    return count


@compiled
def sum_pairs(
    first: GalaxyTree, second: GalaxyTree, is_auto: bool, pi_edges: Array, r_edges: Array
) -> Array:
    """Return Σww' as (weightings, π bins, R bins). The edges in π are the bins' upper ones.

    A tree paired with itself gives each pair once.
    """
    nodes, bounds, totals, places, weights = second
    pi_squared, r_squared = pi_edges**2, r_edges**2
    pi_max, r_max, weightings = pi_edges[-1], r_edges[-1], weights.shape[1]
    # There are bins for the pairs below and above the range, which saves asking about them.
    row = _COPIES * (len(r_edges) + 1)
    sums = np.zeros((weightings, row * (len(pi_edges) + 1)))
    chords, along, across = np.empty(_LEAF), np.empty(_LEAF), np.empty(_LEAF)
    index = np.empty(_LEAF, np.uint64)
    for galaxy in range(first.nodes[0, STOP]):
        home, seat = galaxy // _LEAF, galaxy % _LEAF
        x, y, z = (
            first.places[home, 0, seat],
            first.places[home, 1, seat],
            first.places[home, 2, seat],
        )
        a, after = first.places[home, 3, seat], 0
        while after < len(nodes):
            node, after = after, nodes[after, NEXT]
            radius, near, far = bounds[node, 3], bounds[node, 4], bounds[node, 5]
            is_earlier = is_auto and nodes[node, STOP] <= home * _LEAF
            # |π| ≥ |a - b| and R ≥ c min(a, b), which settles most nodes cheaply.
            if is_earlier or near - a > pi_max or a - far > pi_max:
                continue
            apart = (bounds[node, 0] - x) ** 2 + (bounds[node, 1] - y) ** 2
            apart = np.sqrt(apart + (bounds[node, 2] - z) ** 2)
            least, most = max(apart - radius, 0.0) ** 2, (apart + radius) ** 2
            if least * min(a, near) ** 2 > r_max**2 or least > _RIGHT_ANGLE:
                continue
            is_near_side, most = most < _RIGHT_ANGLE, min(most, _RIGHT_ANGLE)
            r_low = _passed(r_squared, _across(a, near, least))
            r_high = _passed(r_squared, _across(a, far, most))
            is_leaf = after == node + 1
            if r_low == len(r_edges) or r_high == 0:
                continue
            if r_low != r_high and not is_leaf:
                after = node + 1
                continue
            pi_low = _passed(pi_squared, _along(a, min(max(a, near), far), least))
            pi_high = _passed(pi_squared, max(_along(a, near, most), _along(a, far, most)))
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
            for n in range(_LEAF):
                chords[n] = (x - places[leaf, 0, n]) ** 2 + (y - places[leaf, 1, n]) ** 2
                chords[n] += (z - places[leaf, 2, n]) ** 2
                across[n] = _across(a, places[leaf, 3, n], chords[n]) * (chords[n] < _RIGHT_ANGLE)
            if pi_low == pi_high:
                # For a few bins, a vector sum for each is quicker than placing every pair.
                for edge in range(max(r_low, 1), min(r_high + 1, len(r_edges))):
                    inner, outer = r_squared[edge - 1], r_squared[edge]
                    for k in range(weightings):
                        total = 0.0
                        for n in range(_LEAF):
                            is_inside = (across[n] >= inner) & (across[n] < outer)
                            total += is_inside * weights[leaf, k, n]
                        total *= share * first.weights[home, k, seat]
                        sums[k, row * pi_low + _COPIES * edge] += total
                continue
            for n in range(_LEAF):
                is_pair = chords[n] < _RIGHT_ANGLE
                along[n] = _along(a, places[leaf, 3, n], chords[n]) * is_pair
                index[n] = corner + n % _COPIES if is_pair else 0
            for edge in range(r_low, r_high):
                for n in range(_LEAF):
                    index[n] += np.uint64(_COPIES * (across[n] >= r_squared[edge]))
            for edge in range(pi_low, pi_high):
                for n in range(_LEAF):
                    index[n] += np.uint64(row * (along[n] >= pi_squared[edge]))
            for k in range(weightings):
                own = share * first.weights[home, k, seat]
                for n in range(_LEAF):
                    sums[k, index[n]] += own * weights[leaf, k, n]
    found = np.zeros((weightings, len(pi_edges), len(r_edges) - 1))
    for k, pi_bin, r_bin in np.ndindex(found.shape):
        for n in range(_COPIES):
            found[k, pi_bin, r_bin] += sums[k, row * pi_bin + _COPIES * (r_bin + 1) + n]
    return found
