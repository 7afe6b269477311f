"""What a measurement exports: its data vectors, with their covariances, models and tracers."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from catweights.base.arrays import Array
from catweights.base.messages import log, warn_each
from catweights.base.records import to_record
from catweights.config.model import SLOPE
from catweights.health.findings import Accept, require_accepted
from catweights.inference import cosmosis
from catweights.inference.covariances import (
    LARGEST_ERROR_FACTOR,
    Covariance,
    Covariances,
    Make,
    require_kind,
)
from catweights.inference.export_files import (
    FORMAT,
    ExportedPoint,
    ExportedVector,
    files_of,
    points_of,
    sacc_bytes,
)
from catweights.inference.export_model import (
    INEXACT_NZ,
    Tracers,
    fiducial_settings,
    has_inexact_nz,
)
from catweights.inference.fitter import obstacle_to_pairs
from catweights.inference.results import biases_of_the_data, results_of, with_lens_bias
from catweights.inference.vectors import Analyses, Vector
from catweights.measure.measurement import Measurement
from catweights.probes import Probe
from catweights.theory.radial_bins import bins_of
from catweights.version import __version__
from catweights.weights.selection import Selection, above_cuts, scale_cuts, select_points


@dataclass(frozen=True)
class _DataSet:
    """A data vector to write.

    Attributes:
        samples: for each statistic, the lens sample's name and the probe.
        profiles: each named sample's weight on the tracer grid. Empty where no n(z) predicts it.
        between: the two samples of each further statistic, which is clustering between them.
    """

    name: str
    make: Make
    vector: Vector
    samples: list[tuple[str, Probe]]
    profiles: dict[str, Array]
    between: tuple[tuple[str, str], ...] = ()


class Exporter:
    """Writes the slices, all their pairs, their weighted sums, and each weighted sample."""

    def __init__(
        self,
        analyses: Analyses,
        covariance: str,
        mocks: Mapping[str, Measurement],
        repeats: bool = True,
        accept: Accept = (),
    ) -> None:
        """`repeats` says whether to log the run's warnings again."""
        self._repeats, self._accept = repeats, accept
        require_kind(covariance, bool(mocks))
        self._covariances = Covariances(analyses, mocks)
        self._analyses, self._covariance = analyses, covariance
        self._chosen: dict[str, Covariance] = {}
        self._edges = analyses.measurement.edges
        survey, self._biases = analyses.survey, biases_of_the_data(analyses)
        self._model = analyses.projection.varied(
            survey.with_values(self._biases), analyses.projection.universe
        )
        self._tracers = Tracers(self._model)

    def files(self, with_sacc: bool) -> dict[str, bytes]:
        """Return every file by name."""
        files: dict[str, bytes] = {}
        for name, content in self.contents().items():
            files |= files_of(name, content, with_sacc)
            if content.tracers and self._analyses.survey.statistics.has_cosmosis:
                files |= self._for_cosmosis(name, cosmosis.renamed(content), with_sacc)
        return files

    def contents(self, only: Collection[str] | None = None) -> dict[str, ExportedVector]:
        """Return every data vector that has pairs by name, or only some of them."""
        contents = {}
        results = with_lens_bias(results_of(self._analyses), self._analyses)
        doubts = [*results.doubts, *self._covariances.findings(self._covariance, self._edges[-1])]
        accepted = require_accepted(doubts, self._accept)
        warnings = [*dict.fromkeys([*results.warnings, *(doubt.message for doubt in doubts)])]
        warnings += [INEXACT_NZ] * has_inexact_nz(self._analyses.table, self._model.survey)
        if self._repeats:
            warn_each(warnings)
        header = {
            "format": FORMAT,
            "catweights": __version__,
            "weight_table": results.weight_table,
            "measurement": self._analyses.measurement.identity,
            "boost": self._analyses.boost,
            "blinded": results.blinded,
            "model_bias": "measured" if self._biases else "config",
            "verdict": results.verdict.headline,
            "health": doubts,
            "accepted": accepted,
            "warnings": warnings,
        }
        header |= fiducial_settings(self._model.survey)
        header |= self._analyses.angles.metadata(self._analyses.survey)
        has_pairs = obstacle_to_pairs(self._analyses.survey, len(self._edges) - 1, doubts) is None
        has_shapes = bool(self._analyses.measurement.source_bins)
        for data in self._data_sets(has_pairs):
            if data.vector.has_pairs.any() and (only is None or data.name in only):
                matrix, described = self._covariance_of(data)
                meta = to_record(header | described)
                samples = data.vector.samples[1:, data.vector.has_pairs].T
                contents[data.name] = ExportedVector(
                    self._points(data),
                    matrix,
                    self._tracers.of(data.profiles, has_shapes and bool(data.profiles)),
                    meta,
                    samples,
                    self._tracers.shells(data.vector.observables, data.samples),
                )
        return contents

    def _for_cosmosis(
        self, name: str, renamed: ExportedVector, with_sacc: bool
    ) -> dict[str, bytes]:
        files = {}
        if with_sacc:
            # CosmoSIS takes any window for one in multipoles.
            files[f"{name}_cosmosis.sacc.fits"] = sacc_bytes(renamed, with_windows=False)
        # Its standard model has one bias for each tracer, which is wrong for a wide bin.
        if name == "slices":
            files[cosmosis.DATA_FILE] = cosmosis.two_point_bytes(renamed, self._edges)
            files |= self._pipeline(renamed)
        return files

    def _pipeline(self, slices: ExportedVector) -> dict[str, bytes]:
        """Return the files with which CosmoSIS makes the usual fit of the slices, if any."""
        analyses, vector = self._analyses, self._analyses.uncompressed()
        arguments = analyses.projection, vector.observables, analyses.angles
        keep = vector.has_pairs & above_cuts(*arguments)
        survey = analyses.survey
        statistics = sum(
            bool(keep[vector.observables.rows_of(survey, statistic)].any())
            for statistic in survey.statistics
        )
        # One statistic cannot tell σ8 from the bias that it has itself measured.
        if statistics < 1 + analyses.measurement.metadata.measured_bias:
            log.info(
                "No CosmoSIS pipeline is written: σ8 needs more than the data within [scales]."
            )
            return {}
        free, scale = survey.usual_parameters(statistics), 1.0
        if SLOPE in free or survey.value(SLOPE):
            log.info("No CosmoSIS pipeline is written: its library has no %s.", SLOPE)
            return {}
        if (whole := self._chosen["slices"]).samples:
            # CosmoSIS corrects for no noise in a covariance, and the file's is for all the points.
            selection = select_points(*arguments, keep)
            fitted = self._covariances.choose(
                whole.kind, Analyses.uncompressed, selection, "slices"
            )
            inflation = fitted.corrected(len({*free} - {*survey.priors}))[1]
            scale = fitted.hartlap * inflation / whole.hartlap
        return cosmosis.pipeline(slices, analyses, keep, free, scale)

    def _data_sets(self, has_pairs: bool) -> Iterator[_DataSet]:
        analyses, z = self._analyses, self._tracers.z
        edges, weights = analyses.survey.z_edges, analyses.measurement.weights
        top_hats = {
            f"lens_{index + 1}": (z >= edges[index]) & (z < edges[index + 1])
            for index in range(len(edges) - 1)
        }
        samples = [(name, probe) for probe in analyses.estimators for name in top_hats]
        yield _DataSet("slices", Analyses.uncompressed, analyses.uncompressed(), samples, top_hats)
        if has_pairs:
            vector, between = analyses.all_pairs(), tuple(combinations(top_hats, 2))
            yield _DataSet("all_pairs", Analyses.all_pairs, vector, samples, top_hats, between)
        for parameter in dict.fromkeys(weight.parameter for weight in weights):
            columns = [weight for weight in weights if weight.parameter == parameter]
            samples = [(weight.column.lower(), weight.probe) for weight in columns]
            make = partial(Analyses.compressed, weights=columns)
            yield _DataSet(f"compressed_{parameter}", make, make(analyses), samples, {})
            lenses = self._tracers.weighted(analyses.table, columns)
            make = partial(Analyses.wide_samples, parts=[part[:2] for part in lenses.values()])
            samples = [(name, weight.probe) for name, (weight, _, _) in lenses.items()]
            profiles = {name: profile for name, (_, _, profile) in lenses.items()}
            yield _DataSet(f"wide_{parameter}", make, make(analyses), samples, profiles)

    def _covariance_of(self, data: _DataSet) -> tuple[Array, dict[str, str | float]]:
        """Return a covariance whose plain inverse is unbiased, and its description."""
        chosen = self._chosen[data.name] = self._covariances.choose(
            self._covariance,
            data.make,
            Selection(data.vector.has_pairs),
            data.name,
            self._biases,
            # Few surveys have the patches for so many pairs, which must not cost the other files.
            may_fall_back=self._covariance != "jackknife" or bool(data.between),
        )
        if not chosen.samples:
            log.info("The exports named %s have the analytic Gaussian covariance.", data.name)
            return chosen.matrix, {"covariance": "analytic Gaussian"}
        words = f"{chosen.samples} mocks"
        if chosen.kind == "jackknife":
            words = f"jackknife of {chosen.samples} patches"
        words += ", with Hartlap's factor"
        described: dict[str, str | float] = {"error_factor": chosen.error_factor}
        if not chosen.is_ample:
            log.warning(
                "The covariance of %s is noisy, so multiply the errors of any fit to it by %.2f. "
                "Only the CosmoSIS pipeline does so itself. To keep that below %g, give about "
                "eleven patches or mocks for each number, or use --covariance analytic.",
                data.name,
                chosen.error_factor,
                LARGEST_ERROR_FACTOR,
            )
        if chosen.modelled is None:
            described |= {"covariance_samples": chosen.samples, "covariance_factor": chosen.hartlap}
        else:
            words += ", and analytic for source bins in few of them"
        log.info("The exports named %s have this covariance: %s.", data.name, words)
        return chosen.corrected(0)[0], {"covariance": words} | described

    def _points(self, data: _DataSet) -> list[ExportedPoint]:
        analyses, vector = self._analyses, data.vector
        bins = bins_of(self._edges, analyses.survey)
        model = bins.mean(self._model, vector.observables)
        constraint = model - analyses.prediction(vector.observables, self._model)
        names = [
            (probe.statistic, self._tracers.names(lens, probe)) for lens, probe in data.samples
        ]
        names += [(analyses.survey.statistics.clustering, pair) for pair in data.between]
        cuts = scale_cuts(self._model, vector.observables, bins)
        columns = np.array([vector.samples[0], model, constraint])
        return points_of(names, self._edges, columns, cuts, vector.has_pairs)
