"""The model of several runs, with the cosmology and the sources' nuisances in common."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, cast

import numpy as np
from scipy.linalg import block_diag

from catweights.base.arrays import Array
from catweights.config.model import (
    ALIGNMENT_PARAMETERS,
    SOURCE_PARAMETERS,
    SPECTRUM_PARAMETERS,
    split_parameter,
)
from catweights.inference.fitting.model import Change, Dataset, Model


def is_common(name: str) -> bool:
    """Return whether a parameter is one of the cosmology or of the sources."""
    stems = *SPECTRUM_PARAMETERS, *ALIGNMENT_PARAMETERS, *SOURCE_PARAMETERS
    return split_parameter(name)[0] in stems


def _named(name: str, run: str) -> str:
    return name if is_common(name) else f"{name}_{run}"


@dataclass(frozen=True)
class JointDataset(Dataset):
    """Several runs' independent numbers, one after another. Only `parts` can take values."""

    parts: tuple[Dataset, ...] = ()

    @classmethod
    def of(cls, parts: Sequence[Dataset]) -> Self:
        """Join some. Each keeps its own factor for the noise of its covariance."""
        sizes = [len(each.data) for each in parts]
        inflation = float(np.average([each.inflation for each in parts], weights=sizes))
        covariance = block_diag(*(each.covariance * each.inflation / inflation for each in parts))
        data = np.concatenate([each.data for each in parts])
        return cls(
            parts[0].observables, np.zeros(0), None, data, covariance, inflation, parts=(*parts,)
        )


class JointModel(Model):
    """The runs' models by name. A run's own parameters end in that name, as in bias_bin1_lrg.

    Its `survey` is the first run's, with the priors of all.
    """

    def __init__(self, runs: Mapping[str, Model]) -> None:
        self.runs, first = runs, next(iter(runs.values()))
        own = {run: [_named(name, run) for name in each.parameters] for run, each in runs.items()}
        names = dict.fromkeys(name for each in own.values() for name in each)
        self.parameters = sorted(names, key=lambda name: (name != "sigma8", not is_common(name)))
        self._places = [[*map(self.parameters.index, each)] for each in own.values()]
        self.fiducial, self.lows, self.highs = (
            self._gathered([getattr(each, key) for each in runs.values()])
            for key in ("fiducial", "lows", "highs")
        )
        priors = {
            _named(name, run): prior
            for run, each in runs.items()
            for name, prior in each.survey.priors.items()
        }
        defaults = [
            _named(n, run) for run, each in runs.items() for n in each.survey.default_priors
        ]
        self.survey = replace(
            first.survey, priors=priors, default_priors=(*dict.fromkeys(defaults),)
        )
        self.sigma8_response = first.sigma8_response

    def _gathered(self, by_run: Sequence[Array]) -> Array:
        whole = np.zeros(len(self.parameters))
        for places, own in zip(self._places, by_run, strict=True):
            whole[places] = own
        return whole

    def values_of(self, run: str, values: Mapping[str, float]) -> dict[str, float]:
        names = self.runs[run].survey.parameters
        return {name: values[_named(name, run)] for name in names if _named(name, run) in values}

    def theta(self, values: Mapping[str, float]) -> Array:
        return self._gathered(
            [each.theta(self.values_of(run, values)) for run, each in self.runs.items()]
        )

    def move_pivot(self, z: float) -> None:
        super().move_pivot(z)
        for each in self.runs.values():
            each.move_pivot(z)

    def in_wide_bin(self) -> Model:
        return JointModel({run: each.in_wide_bin() for run, each in self.runs.items()})

    def parts(self, dataset: Dataset) -> list[tuple[Model, Dataset]]:
        return list(zip(self.runs.values(), cast(JointDataset, dataset).parts, strict=True))

    def _at(self, dataset: Dataset, theta: Array) -> list[tuple[Model, Dataset, Array]]:
        parts = zip(self.parts(dataset), self._places, strict=True)
        return [(model, own, theta[places]) for (model, own), places in parts]

    def predict(self, dataset: Dataset, theta: Array) -> Array:
        return np.hstack([model.predict(own, at) for model, own, at in self._at(dataset, theta)])

    def jacobian(self, dataset: Dataset, theta: Array) -> Array:
        parts = zip(self._at(dataset, theta), self._places, strict=True)
        columns = np.eye(len(theta))
        return np.vstack(
            [model.jacobian(own, at) @ columns[places] for (model, own, at), places in parts]
        )

    def interpolation_error(self, dataset: Dataset, theta: Array) -> Array:
        parts = self._at(dataset, theta)
        return np.hstack([model.interpolation_error(own, at) for model, own, at in parts])

    def omissions(self, dataset: Dataset) -> dict[str, Change]:
        by_run = [model.omissions(own) for model, own in self.parts(dataset)]

        def change(key: str, theta: Array) -> Array:
            parts = zip(by_run, self._at(dataset, theta), strict=True)
            return np.hstack(
                [own[key](at) if key in own else 0 * part.data for own, (_, part, at) in parts]
            )

        return {key: partial(change, key) for own in by_run for key in own}
