"""A Cobaya likelihood of the compressed numbers. YAML files name it by this module's path."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError
from cobaya.theory import Provider

from catweights.base.messages import InputError
from catweights.config.blinding import NOTICE
from catweights.inference.chains import (
    FORMAT,
    KNOWN,
    NAMES,
    NUMBERS_FILE,
    SHARED,
    checksum_of,
    followed_cosmology,
    from_theory,
    read_numbers,
)
from catweights.inference.posterior import s8_of
from catweights.steps.folder import read_record

_REFUSAL = "Refusing %s = %g, and every other point outside the model's ranges, here %g to %g."


class Compressed(Likelihood):  # type: ignore[misc]
    """The Gaussian likelihood of what `catweights fit` or `catweights compress` has written.

    It computes its own model, and so needs no theory code. Priors are left to Cobaya. But a
    nuisance parameter with a default prior that the chain leaves out is marginalised over here.

    Attributes:
        folder: which holds compressed.json, from the working folder. If it is not there, the
            folder of the YAML file and the working folder itself are tried.
        checksum: of that file, so that a chain cannot go on with other data.
        analysis: "compressed", or "uncompressed" for the whole vector.
    """

    folder: str = "."
    checksum: str = ""
    analysis: str = "compressed"

    @contextmanager
    def _stopping(self) -> Iterator[None]:
        """Cobaya would take any error but its own for a point of no likelihood, and go on."""
        try:
            yield
        except InputError as error:
            raise LoggedError(self.log, "%s", str(error)) from None

    def _numbers_file(self) -> Path:
        # Cobaya does not tell a likelihood where its input was read from.
        beside = [Path(word).parent for word in sys.argv[1:] if word.endswith((".yaml", ".yml"))]
        places = [folder / NUMBERS_FILE for folder in (Path(self.folder), *beside, Path())]
        found = [place for place in places if place.exists()]
        for path in found:
            if self.checksum in ("", checksum_of(path)):
                return path
        if found:
            raise InputError(
                f"{found[0]} has changed since this input was written. Start a new chain from the "
                f"cobaya.yaml beside it; its checksum is now {checksum_of(found[0])}."
            )
        raise InputError(f"There is no {places[0]}. Set `folder` to where it now is.")

    def initialize(self) -> None:
        """Read the numbers, and compute the spectra to interpolate."""
        with self._stopping():
            numbers = read_numbers(read_record(self._numbers_file(), FORMAT))
            for warning in numbers.warnings:
                self.log.warning("%s", warning)
            if numbers.blinded:
                self.log.warning(NOTICE)
            self._posterior = numbers.posterior(self.analysis)
        model = self._posterior.model
        of_survey = {*model.parameters} - {*NAMES}
        self._optional = sorted(of_survey & {*model.survey.default_priors})
        self._from_theory: list[str] = []
        self._has_refused = False

    def get_can_support_params(self) -> list[str]:
        """It must see every cosmological parameter, to follow it or to refuse it."""
        return [*KNOWN, *self._optional]

    def initialize_with_params(self) -> None:
        """Note which cosmological parameters the chain leaves to its theory code."""
        with self._stopping():
            free = self._posterior.model.parameters
            self._from_theory = from_theory(self.input_params, free)

    def initialize_with_provider(self, provider: Provider) -> None:
        """Give back the parameters that this likelihood has taken from a theory code.

        CLASS names almost none of its own, and gets only those that nothing else claims. It would
        otherwise use its defaults for the rest, in silence.
        """
        super().initialize_with_provider(provider)
        claimed = [name for name in self.input_params if name in SHARED]
        is_changed = False
        for theory in provider.model.theory.values():
            lost = [name for name in claimed if name not in theory.input_params]
            if lost and theory.get_allow_agnostic():
                theory.input_params, is_changed = [*theory.input_params, *lost], True
        if is_changed:
            # Cobaya must work out again what depends on what, or it would reuse stale results.
            provider.model.add_requirements({})

    def get_requirements(self) -> list[str]:
        """The chain must give each of the fit's parameters that has no default prior."""
        unasked = {*NAMES, *self._optional}
        required = [name for name in self._posterior.model.parameters if name not in unasked]
        return [*required, *self._from_theory]

    def get_can_provide_params(self) -> list[str]:
        """S8 = σ8 √(Ω_m / 0.3)."""
        return ["S8"]

    def logp(self, _derived: dict[str, float] | None = None, **values: float) -> float:
        """Return -χ² / 2, or -∞ outside the ranges in which the model is interpolated."""
        model = self._posterior.model
        values |= {name: self.provider.get_param(name) for name in self._from_theory}
        has_class = any(
            kind.__name__ == "classy"
            for theory in self.provider.model.theory.values()
            for kind in type(theory).__mro__
        )
        with self._stopping():
            followed = followed_cosmology(
                values, model.parameters, model.survey.cosmology, has_class
            )
        is_open = np.isin(model.parameters, [*{*self._optional} - {*values}])
        given = model.values(model.fiducial) | values | followed
        theta = np.array([given[name] for name in model.parameters], float)
        # Cobaya asks for derived values even at a refused point.
        if _derived is not None:
            cosmology = dict(model.survey.cosmology) | followed
            _derived["S8"] = s8_of(cosmology["sigma8"], cosmology["omega_m"])
        ranges = zip(model.parameters, theta, model.lows, model.highs, strict=True)
        for name, value, low, high in ranges:
            if not low <= value <= high:
                if not self._has_refused:
                    self.log.warning(_REFUSAL, name, value, low, high)
                self._has_refused = True
                return -np.inf
        return -self._posterior.marginal_chi2(theta, is_open) / 2
