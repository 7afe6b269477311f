"""The power and the background as polynomials in the cosmology, from a few CAMB runs."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from catweights.base.arrays import Array
from catweights.base.messages import progress
from catweights.config.model import COSMOLOGICAL_PARAMETERS
from catweights.config.values import Cosmology
from catweights.theory.bins import Bins
from catweights.theory.cosmology import Background, universe
from catweights.theory.ranges import FACTORS, emulated_range, value_at
from catweights.theory.spectra import Power, Projection
from catweights.theory.steps import step_of

# Nested, so that each degree adds one run to those of the degrees below.
_NODES = np.array([0, 1, -1, 0.65, -0.65])
_MAIN_DEGREE, _OTHER_DEGREE = 5, 3
# A default prior keeps its parameter so near that a parabola serves, with no cross terms. Its nodes
# are those of the weights' derivative, so CAMB has run there already.
_NEAR_DEGREE = 2


class Emulator:
    """Interpolates around a projection's own cosmology, where it is exact."""

    def __init__(
        self,
        projection: Projection,
        bins: Bins,
        parameters: Sequence[str],
        sigma8_response: str,
    ) -> None:
        cosmology = projection.survey.cosmology
        varied = list(COSMOLOGICAL_PARAMETERS)
        if sigma8_response == "camb":
            varied.append("sigma8")
        # σ8 comes last, so that successive runs share CAMB's transfer functions.
        self._names = [name for name in varied if name in parameters]
        self._ranges = [emulated_range(cosmology, name) for name in self._names]
        self._is_near = [name in projection.survey.default_priors for name in self._names]
        exponents = itertools.product(range(len(_NODES)), repeat=len(self._names))
        self._exponents = np.array([*filter(self._is_kept, exponents)], int)
        places, powers, backgrounds = [], [], []
        with progress("Computing spectra to interpolate", len(self._exponents)) as advance:
            for nodes in _NODES[self._exponents].tolist():
                values = {
                    name: getattr(cosmology, name) + node * step_of(name)
                    if is_near
                    else value_at(cosmology, name, node)
                    for name, node, is_near in zip(self._names, nodes, self._is_near, strict=True)
                }
                survey = projection.survey.with_values(values)
                places.append(self._place(survey.cosmology))
                backgrounds.append(universe(survey.cosmology))
                power = bins.power(projection.varied(survey, backgrounds[-1]))
                powers.append(power.scaled(survey.cosmology.sigma8**-2))
                advance(1)
        self._inverse = np.linalg.inv([self._monomials(place) for place in places])
        self._background, self._first = Background.blender(backgrounds), powers[0]
        self._tables = {
            name: np.stack([getattr(power, name) for power in powers])
            for name in self._first.tables
        }
        self._latest: tuple[Cosmology, Background, Power] | None = None

    def _is_kept(self, exponents: Sequence[int]) -> bool:
        if near := np.dot(exponents, self._is_near):
            return bool(near == sum(exponents) <= _NEAR_DEGREE)
        others = np.dot(exponents, [name not in FACTORS for name in self._names])
        return sum(exponents) <= (_OTHER_DEGREE if others else _MAIN_DEGREE)

    def _place(self, cosmology: Cosmology) -> Array:
        """Return where each parameter lies in its range, from -1 to 1."""
        place = []
        for name, ends in zip(self._names, self._ranges, strict=True):
            value = getattr(cosmology, name)
            values = np.array([*ends, np.clip(value, *ends) if name == "sigma8" else value])
            low, high, value = np.log(values) if name in FACTORS else values
            place.append((2 * value - low - high) / (high - low))
        return np.array(place)

    def _monomials(self, place: Array) -> Array:
        return np.asarray(np.prod(place**self._exponents, axis=1))

    def __call__(self, cosmology: Cosmology) -> tuple[Background, Power]:
        """Return the background and the power of a cosmology.

        Beyond its range, σ8 scales the spectrum at the end of that range as σ8².
        """
        if self._latest is None or self._latest[0] != cosmology:
            shares = self._monomials(self._place(cosmology)) @ self._inverse
            parts = {name: np.tensordot(shares, each, 1) for name, each in self._tables.items()}
            power = replace(self._first, **parts).scaled(cosmology.sigma8**2)
            self._latest = cosmology, self._background(shares), power
        return self._latest[1:]
