"""Whether some mock runs can stand for the data."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from catweights.base.arrays import ratio
from catweights.base.errors import InputError
from catweights.health.findings import Finding
from catweights.inference.vectors import Analyses
from catweights.measure.estimators import jackknife
from catweights.measure.measurement import Measurement

# A variance that is off by this factor puts the errors off by a tenth.
_LARGEST_FACTOR = 1.2
_SIGNIFICANCE = 4


def require_alike(data: Measurement, mocks: Mapping[str, Measurement]) -> None:
    """Refuse mocks that were measured in another way than the data, or that repeat."""
    seen = {_lens_positions(data): "the run itself"}
    for name, mock in mocks.items():
        differences = {
            "bins": mock.edges.tolist() != data.edges.tolist(),
            "pi_max": mock.settings.pi_max != data.settings.pi_max,
            "source bins": mock.source_bins != data.source_bins,
            "weights": mock.table.fingerprint != data.table.fingerprint,
        }
        if odd := [key for key, differs in differences.items() if differs]:
            raise InputError(
                f"The mock run {name} has other {' and '.join(odd)} than the data. Run "
                "every mock with the data's [measure] keys, and its weights.fits as "
                "[weights] table."
            )
        if (first := seen.setdefault(_lens_positions(mock), name)) != name:
            raise InputError(
                f"The mock run {name} repeats the lenses of {first}, so it is no independent "
                "sample. Leave it out."
            )


def _lens_positions(run: Measurement) -> Hashable:
    """Return what two runs of the same lenses share, whatever their settings and shapes."""
    lenses = run.metadata.contents.get("lens")
    return (lenses.values["ra"], lenses.values["dec"]) if lenses else run.identity


def mock_findings(data: Analyses, mocks: Sequence[Analyses]) -> list[Finding]:
    """Return a finding if the mocks, on average, differ from the data in what sets the errors."""
    if not mocks:
        return []
    own, theirs = _sizes(data), [_sizes(each) for each in mocks]
    factors = {
        name: np.mean([each[name] for each in theirs]) / own[name] for name in own if own[name]
    }
    factors["clustering"] = _clustering_factor(data, mocks)
    odd = [
        f"{factor:.3g} times the data's {name}"
        for name, factor in factors.items()
        if not 1 / _LARGEST_FACTOR < factor < _LARGEST_FACTOR
    ]
    message = (
        f"The mocks have {' and '.join(odd)}, so their covariance is not that of the data, and "
        "the errors can be off by a tenth or more. Match the mocks to the survey, or compare "
        "with --covariance jackknife."
    )
    return [Finding("unlike_mocks", message)] if odd else []


def _sizes(run: Analyses) -> dict[str, float]:
    survey = run.survey
    sizes = {
        "area": survey.area,
        "shot noise of lenses and randoms": float(survey.shares**2 @ survey.shot_noise),
    }
    for index, source in enumerate(survey.sources[: run.measurement.source_bins], 1):
        sizes[f"share of the area with source {source.title}"] = survey.coverage[index, index]
        sizes[f"shape noise σ_e²/n in source {source.title}"] = source.noise
    return sizes


def _clustering_factor(data: Analyses, mocks: Sequence[Analyses]) -> float:
    """Return the mocks' clustering over the data's, or 1 if chance can explain their difference."""
    samples = data.unweighted_wide().samples[:, 0]
    values = np.array([each.unweighted_wide().samples[0, 0] for each in mocks])
    usable = jackknife.has_pairs(samples) & jackknife.has_pairs(values)
    precision = ratio(1, jackknife.errors(samples[:, usable]) ** 2)
    own, theirs = samples[:, usable] @ precision, values[:, usable] @ precision
    scatter = max(jackknife.errors(own), theirs.std())
    if abs(theirs.mean() - own[0]) <= _SIGNIFICANCE * scatter:
        return 1.0
    return float(theirs.mean() / own[0])
