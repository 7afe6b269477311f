"""What an export holds, whatever the format of its files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from catweights.base.arrays import Array
from catweights.base.records import Record
from catweights.probes import Statistic

FORMAT = 2


@dataclass(frozen=True)
class Point:
    """One measurement. Separations are in the unit of the statistic's axis.

    Attributes:
        tracers: the source bin or the lens sample, then the lens sample.
        value: NaN if nothing has been counted.
        model: the fiducial prediction, with no integral constraint.
        integral_constraint: by how much the measurement should lie below that.
        scale_cut: the smallest separation that [scales] keeps for these tracers.
    """

    statistic: Statistic
    tracers: tuple[str, str]
    low: float
    high: float
    value: float
    model: float
    integral_constraint: float
    scale_cut: float

    @property
    def separations(self) -> dict[str, float]:
        """The bin's mean by area and its edges, under their names in the files."""
        name, low, high = self.statistic.axis.name, self.low, self.high
        mean = 2 / 3 * (high**3 - low**3) / (high**2 - low**2)
        return {name: mean, f"{name}_min": low, f"{name}_max": high}


def points_of(
    names: Sequence[tuple[Statistic, tuple[str, str]]],
    edges: Array,
    columns: Array,
    cuts: Array,
    keep: Array,
) -> list[Point]:
    """Return the points in `keep`, (observables, bins).

    Each observable has a name and a scale cut. The columns are the value, the model and the
    integral constraint, (3, observables, bins).
    """
    numbers = np.stack(np.broadcast_arrays(edges[:-1], edges[1:], *columns, cuts[:, None]), axis=-1)
    return [Point(*names[row], *numbers[row, index]) for row, index in np.argwhere(keep)]


@dataclass(frozen=True)
class Tracer:
    """A sample's dN/dz with an integral of 1, and its fiducial parameters.

    Attributes:
        bias, b2, magnification: of lenses, at each z. The last is α, which is 1 for none.
        m: of sources, whose shears are 1 + m times too large.
    """

    z: Array
    nz: Array
    bias: Array | None = None
    b2: Array | None = None
    magnification: Array | None = None
    m: float | None = None


class Shell(NamedTuple):
    """The share of w_p or ΔΣ that comes from the lenses of one thin shell at one true redshift.

    Attributes:
        distance: the χ in Mpc/h with which the estimator turns their angles into R.
        sigma_crit: the 1 / ⟨1 / Σ_c⟩ in h M☉/pc² with which it turns their γ_t into ΔΣ.
    """

    statistic: str
    tracer_1: str
    tracer_2: str
    z: float
    share: float
    distance: float
    sigma_crit: float


@dataclass(frozen=True)
class Content:
    """A data vector with its covariance, its tracers by name, and its metadata.

    Attributes:
        jackknife: each point's samples, (points, patches).
    """

    points: list[Point]
    covariance: Array
    tracers: dict[str, Tracer]
    meta: Record
    jackknife: Array | None = None
    kernels: Sequence[Shell] = ()


def joined(runs: Mapping[str, Content]) -> Content:
    """Return independent runs' vectors as one. Tracers that are not shared gain a run's name."""
    points, tracers, kernels = [], dict[str, Tracer](), []
    for run, content in runs.items():
        used = {name for point in content.points for name in point.tracers}
        names = {name: name if name.startswith("source") else f"{name}_{run}" for name in used}
        for name, tracer in content.tracers.items():
            first = tracers.get(
                names.setdefault(name, name if tracer.bias is None else f"{name}_{run}")
            )
            if first and not np.array_equal([first.z, first.nz], [tracer.z, tracer.nz]):
                names[name] = f"{name}_{run}"
            tracers[names[name]] = tracer
        points += [
            replace(each, tracers=(names[each.tracers[0]], names[each.tracers[1]]))
            for each in content.points
        ]
        kernels += [
            shell._replace(tracer_1=names[shell.tracer_1], tracer_2=names[shell.tracer_2])
            for shell in content.kernels
            if {shell.tracer_1, shell.tracer_2} <= used
        ]
    metas = [each.meta for each in runs.values()]
    common = {
        key: value
        for key, value in metas[0].items()
        if all(each.get(key) == value for each in metas)
    }
    meta = common | {
        key: "; ".join(f"{run}: {each.meta[key]}" for run, each in runs.items())
        for key in {"verdict", "covariance", "weight_table"} - {*common}
    }
    meta |= {"runs": dict(zip(runs, metas, strict=True))}
    # One run's sampled covariance does not describe the whole.
    meta = {key: each for key, each in meta.items() if not key.startswith("covariance_")}
    covariance = block_diag(*(each.covariance for each in runs.values()))
    return Content(points, covariance, tracers, meta, None, kernels)
