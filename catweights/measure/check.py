"""Judging whether the weighted wide bin agrees with the slices, and if not, why.

What γ_t would be in each of the other conventions for e1 and e2.

With c and s for cos 2φ and sin 2φ of a pair, γ_t ∝ e1 c + e2 s and γ_× ∝ e2 c - e1 s. So the count
as it is and one with e2 reversed give all eight ways to flip and swap the two components.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from catweights.base.arrays import Array, ratio
from catweights.base.messages import listed
from catweights.base.parallel import Communicator
from catweights.health.findings import HealthFinding, in_brief, placeholder_findings
from catweights.health.shapes import Conventions, cross_finding, sign_findings
from catweights.measure.counting.interface import recount_mirrored
from catweights.measure.diagnostics import slice_correlation_findings, slice_correlations
from catweights.measure.estimators.angular import (
    Clustering,
    Lensing,
    covariance,
    effective_patches,
    errors,
    has_pairs,
    null_test,
    resample,
)
from catweights.measure.estimators.projected import estimators_of
from catweights.measure.measurement import LENSES_AND_RANDOMS, ByPatch, Measurement
from catweights.measure.patches import Patches, Sources
from catweights.probes import title_of
from catweights.theory.observables import slice_observables
from catweights.theory.projected import projection_of
from catweights.theory.radial_bins import bins_of
from catweights.weights.table import Weight


@dataclass(frozen=True)
class Expectation:
    """The fiducial model of a wide bin, and its parts from pairs within and between slices.

    Attributes:
        covariance: the analytic one, where too few patches hold pairs for the jackknife's.
        uncertainties: what each prior on the galaxies adds to `wide` at its width, (bins,) each.
    """

    wide: Array
    within: Array
    between: Array
    covariance: Array | None = None
    uncertainties: tuple[Array, ...] = ()


@dataclass(frozen=True)
class WideBinComparison:
    """One weighted wide bin against its slices. Bins without pairs hold zeros."""

    column: str
    wide: Array
    wide_error: Array
    wide_covariance: Array
    tomographic: Array
    tomographic_error: Array
    tomographic_covariance: Array
    between_slices: Array
    expected_difference: Array
    difference_error: Array
    model: Array
    has_pairs: Array
    chi2: float
    p_value: float
    weights_applied: bool
    consistent: bool
    mismatch: ClassVar[str] = "the signal between slices is not what the model expects"

    @property
    def pulls(self) -> Array:
        """The difference between the two in each bin, less the expected one, in its errors."""
        return ratio(self.wide - self.tomographic - self.expected_difference, self.difference_error)


@dataclass(frozen=True)
class SlicePair:
    """The correlation between two slices, and the scale where it is strongest."""

    z_ranges: Array
    p_value: float
    peak_arcmin: Array
    peak_sigma: float


@dataclass(frozen=True)
class ClusteringComparison(WideBinComparison):
    """w(θ), with every pair of slices, the most significant first."""

    slice_pairs: list[SlicePair]


@dataclass(frozen=True)
class ProjectedComparison(ClusteringComparison):
    """w_p. Its slices hold the pairs across their edges, so it lists no pairs of slices."""

    mismatch = "w_p differs from its slices"


@dataclass(frozen=True)
class LensingComparison(WideBinComparison):
    """γ_t or ΔΣ, with its null test, its boost, and its amplitude over the model's."""

    gamma_x: Array
    gamma_x_error: Array
    gamma_x_p_value: float
    boost: Array
    boost_error: Array
    amplitude: float | None
    amplitude_error: float | None
    mismatch = "the lensing differs from its slices"


Entry = ClusteringComparison | LensingComparison
Checks = dict[str, dict[str, Entry]]
"""The comparisons by parameter and statistic."""


@dataclass(frozen=True)
class CheckVerdict:
    """Whether every comparison passed, with a sentence or two on each failure."""

    passed: bool
    headline: str
    findings: list[str]
    p_threshold: float


_ABOUT_THE_RANDOMS = {"fields", "nz_varies", "matched_randoms", "shared_draws"}
_ABOUT_THE_REDSHIFTS = {"random_redshifts", "coarse_redshifts"}
_SIGNIFICANCE = 2.0


@dataclass(frozen=True)
class Cause:
    """A clause that follows "because", and some sentences on what to do."""

    clause: str
    advice: str


_SCATTER = "the lenses' redshifts have larger errors than the config says"
_UNRESOLVED = Cause(
    "the signal changes within a slice by more than the slices resolve",
    'Give [lenses] z_edges more slices, or set [weights] interpolation = "step".',
)
_MISMATCHED_RANDOMS = Cause(
    "the randoms do not match the lenses in some parts of the sky",
    "Mend the findings about the data first. If each Galactic cap or imaging region has randoms of "
    "its own, name the regions with [lenses] region or region_by_field.",
)
_UNFIT_REDSHIFTS = Cause(
    "the redshifts of the lenses or the randoms are at fault",
    "Mend the findings about the redshifts first.",
)
_COPYING_RANDOMS = Cause(
    "the randoms follow the lenses' own density on the sky",
    "The slices anti-correlate, as they do when randoms are drawn from a list of targets, or are "
    "matched to the lenses in many small regions. That also lowers each slice's w(θ). Name any "
    "such regions with [lenses] region, or use randoms that follow only the survey's mask.",
)
_ANGULAR_SYSTEMATICS = Cause(
    "a pattern on the sky is shared by lenses at different redshifts",
    "Even distant slices correlate. Look for depth, extinction or stars that [lenses] weight does "
    "not correct, and for a mask that the randoms lack; the report's map of lenses per random may "
    "show it. In a large survey, [model] magnification also correlates distant slices.",
)
_OVERSTATED_SCATTER = Cause(
    "the lenses' redshifts have smaller errors than the config says",
    "The slices correlate less than the model expects. Check [lenses] z_error or true_nz.",
)
_UNDERSTATED_SCATTER = Cause(
    _SCATTER,
    "Neighbouring slices correlate more than the model expects. Check [lenses] z_error or true_nz.",
)
_ACROSS_EDGES = Cause(
    "neighbouring slices cluster across their common edge, which the model leaves out",
    'Set [model] projection = "exact" and rsd = true. If the check still fails, the redshifts may '
    "have small errors, which [lenses] z_error describes.",
)


def likeliest_cause(
    measurement: Measurement,
    failed: Sequence[WideBinComparison],
    health: Sequence[HealthFinding],
) -> Cause:
    """Return why some comparisons failed, although their columns are right."""
    survey = measurement.survey
    clustering = [each for each in failed if type(each) is ClusteringComparison]
    if any(each.kind in _ABOUT_THE_REDSHIFTS for each in health):
        return _UNFIT_REDSHIFTS
    if not clustering:
        return _UNRESOLVED
    if scatter := [each.message for each in health if each.kind == "redshift_scatter"]:
        return Cause(_SCATTER, scatter[0])
    if any(each.kind in _ABOUT_THE_RANDOMS for each in health):
        return _MISMATCHED_RANDOMS
    _, neighbours, distant = slice_correlations(measurement)
    # Redshift errors correlate neighbours most, and a pattern on the sky all slices alike.
    falls_off = neighbours[0] - distant[0] > _SIGNIFICANCE * errors(neighbours - distant)
    if distant[0] > _SIGNIFICANCE * errors(distant) and not falls_off:
        return _ANGULAR_SYSTEMATICS
    # The slices' own correlations are used for the sign, since signed columns can reverse it.
    if not survey.is_photometric and neighbours[0] + distant[0] < 0:
        return _COPYING_RANDOMS
    if survey.is_photometric and clustering[0].pulls.sum() < 0:
        return _OVERSTATED_SCATTER
    is_limber = survey.model.projection == "limber"
    return _ACROSS_EDGES if is_limber and not survey.is_photometric else _UNDERSTATED_SCATTER


# In units of the wide bin's error. Different trees project shears slightly differently, and
# TreeCorr keeps its sums in single precision.
_COUNTING_FLOOR = 0.05
_PARTS_TOLERANCE = 0.01
_MOST_PAIRS_NAMED = 5
# Effective patches over all. Near a half, the errors are about 30% too small.
_LEAST_EVENNESS = 0.55
_PASSED = "Passed: the weighted wide bin agrees with the tomographic result."


@dataclass(frozen=True)
class Judgement:
    """The check's outcome. Warnings say what was left out, and put no number in doubt."""

    checks: Checks
    verdict: CheckVerdict
    health: list[HealthFinding]
    warnings: list[str]


def judge(measurement: Measurement, models: Sequence[Expectation]) -> Judgement:
    """Compare the wide bin with the slices, given each measured weight's fiducial model."""
    estimators, examiner = estimators_of(measurement), _Examiner(measurement)
    examinations: dict[str, Callable[..., ClusteringComparison | LensingComparison]] = {
        "Landy-Szalay": examiner.clustering,
        "projected Landy-Szalay": examiner.projected_clustering,
        "tangential shear": examiner.lensing,
        "ΔΣ": examiner.lensing,
    }
    checks: Checks = {}
    for weight, model in zip(measurement.weights, models, strict=True):
        examine, own = examinations[weight.statistic.estimator], estimators[weight.probe]
        checks.setdefault(weight.parameter, {})[weight.name] = examine(weight, own, model)
    examiner.compare_redshift_distributions()
    examiner.compare_patch_sizes()
    examiner.health += slice_correlation_findings(measurement)
    failed = [each for group in checks.values() for each in group.values() if not each.consistent]
    headline, findings = _PASSED, examiner.findings
    if not all(each.weights_applied for each in failed):
        headline = "Failed: the weights were not applied correctly."
    elif lost := [each.column for each in failed if not each.has_pairs.any()]:
        headline = f"Failed: no bin has enough pairs for the measurement with {listed(lost)}."
        findings = ["Mend any finding, or widen the bins in [measure], or give more rows."]
    elif failed:
        cause = likeliest_cause(measurement, failed, examiner.health)
        headline, findings = _failure(cause, failed), [cause.advice, *findings]
    if faults := in_brief(examiner.health):
        if failed:
            headline += f" Also, {faults}."
        else:
            headline = f"In doubt: the check holds, but {faults}."
    verdict = CheckVerdict(not failed, headline, findings, examiner.threshold)
    return Judgement(checks, verdict, examiner.health, examiner.warnings)


def _failure(cause: Cause, failed: Sequence[WideBinComparison]) -> str:
    mismatches = " and ".join(dict.fromkeys(entry.mismatch for entry in failed))
    return (
        f"Failed, most likely because {cause.clause}. "
        f"The weights were applied correctly, but {mismatches}."
    )


def _where_measured(*estimates: Array) -> tuple[Array, Array]:
    """Return the bins with pairs, and the estimates with 0 ± 0 elsewhere, which tests pass over."""
    measured = has_pairs(*estimates)
    return measured, np.where(measured, estimates, 0)


def _expected_difference(tomographic: Array, model: Expectation) -> Array:
    """Return what pairs between slices should add, resampled, at the slices' measured amplitude.

    The part that has the shape of the slices' own w(θ) is taken from that, and so needs no model
    of the bias at each scale.
    """
    precision = ratio(model.within, errors(tomographic) ** 2)
    template = ratio(precision, precision @ model.within)
    share = template @ model.between
    rest = np.outer(tomographic @ template, model.between - share * model.within)
    return np.asarray(share * tomographic + rest)


class _Examiner:
    def __init__(self, measurement: Measurement) -> None:
        self._measurement = measurement
        self._edges, self._z = measurement.edges, measurement.table.z_edges
        self._axis = measurement.survey.statistics.axis
        self._patches = measurement.patches
        self.threshold = measurement.settings.false_alarm / len(measurement.weights)
        self.findings: list[str] = []
        self.warnings: list[str] = []
        metadata = measurement.metadata
        self.health = [*placeholder_findings(metadata.placeholders), *metadata.health]

    def _galaxy_pairs(
        self, weight: Weight, estimates: Clustering, model: Expectation
    ) -> WideBinComparison:
        measured, (wide, parts, tomographic) = _where_measured(
            estimates.wide(weight), estimates.parts(weight), estimates.tomographic(weight)
        )
        entry = self._compare(weight, wide, tomographic, self._patches, model, measured)
        entry = replace(entry, between_slices=(parts - tomographic)[0])
        # TreeCorr's weights have single precision, and w_p multiplies their rounding by 2 π_max.
        tolerance = _PARTS_TOLERANCE * errors(wide) + 1e-6 * (estimates.depth + abs(wide[0]))
        if np.all(abs(wide - parts)[0] <= tolerance):
            return entry
        self.findings.append(
            f"{weight.statistic.symbol} for {weight.parameter}: the pairs within and between "
            "slices do not add up to the wide bin, which is off by up to "
            f"{ratio(abs(wide - parts)[0], errors(wide)).max():.2g}σ."
        )
        return replace(entry, weights_applied=False, consistent=False)

    def projected_clustering(
        self, weight: Weight, estimates: Clustering, model: Expectation
    ) -> ProjectedComparison:
        entry = self._galaxy_pairs(weight, estimates, model)
        self._explain_unresolved(weight, entry)
        entry = replace(entry, between_slices=0 * entry.between_slices)
        return ProjectedComparison(**vars(entry), slice_pairs=[])

    def _explain_unresolved(self, weight: Weight, entry: WideBinComparison) -> None:
        if entry.weights_applied and not entry.consistent:
            self.findings.append(
                f"{title_of(weight.name)} for {weight.parameter}: the columns are right, but the "
                f"wide bin differs from the slices {self._evidence(entry)}."
            )

    def clustering(
        self, weight: Weight, estimates: Clustering, model: Expectation
    ) -> ClusteringComparison:
        entry = self._galaxy_pairs(weight, estimates, model)
        pairs = self._correlated_slices(np.nan_to_num(estimates.between_slices()))
        if entry.weights_applied and not entry.consistent:
            self.findings.append(
                f"w(θ) for {weight.parameter}: the pairs within and between slices add up to the "
                f"wide bin, but those between slices differ from the model {self._evidence(entry)}."
            )
            # The pairs are tested against zero, which says nothing if the model expects a signal.
            named = [] if self._measurement.survey.is_photometric else self._name_slices(pairs)
            self.findings += [each for each in named if each not in self.findings]
        return ClusteringComparison(**vars(entry), slice_pairs=pairs)

    def lensing(self, weight: Weight, estimates: Lensing, model: Expectation) -> LensingComparison:
        measured, (wide, cross, tomographic) = _where_measured(
            estimates.wide(weight),
            estimates.wide(weight, cross=True),
            estimates.tomographic(weight),
        )
        patches = estimates.patches
        entry = self._compare(weight, wide, tomographic, patches, model, measured)
        _, cross_p_value = null_test(cross, patches)
        amplitude, error = amplitude_of(entry, patches, model.covariance)
        name = f"{title_of(weight.name)} for {weight.parameter}"
        self._explain_unresolved(weight, entry)
        if cross_p_value < self.threshold:
            self.health.append(cross_finding(name, cross_p_value))
        is_first = weight.parameter == self._measurement.weights[0].parameter
        if is_first and patches < wide.shape[1] + 3:
            # No result rests on these errors, since a fit models such a bin's covariance.
            self.warnings.append(
                f"{title_of(weight.name)}: only {patches} patches hold sources, so the check has "
                f"little power in its {wide.shape[1]} bins. Raise [measure] patches."
            )
        if is_first and amplitude is not None and error is not None:
            survey = self._measurement.survey.sources[weight.source or 0].survey
            # An analytic error has no noise of its own to allow for.
            patches = patches if model.covariance is None else self._patches
            # Where the sources lie among the lenses, alignments can cancel the whole signal.
            allowed = [
                amplitude_of(replace(entry, wide=each), patches, model.covariance)[0] or 0
                for each in model.uncertainties
            ]
            self.health += sign_findings(
                title_of(weight.name),
                amplitude,
                float(np.linalg.norm([error, *allowed])),
                patches,
                self._conventions(survey),
                survey,
                bool(self._measurement.metadata.blinding),
            )
        boost = estimates.boost(weight)
        return LensingComparison(
            **vars(entry),
            gamma_x=cross[0],
            gamma_x_error=errors(cross),
            gamma_x_p_value=cross_p_value,
            boost=boost[0],
            boost_error=errors(boost),
            amplitude=amplitude,
            amplitude_error=error,
        )

    def _conventions(self, survey: str) -> Conventions | None:
        """Return the other conventions' signal, pooled over a survey's bins that were tried."""
        found = self._measurement.metadata.masked(False).conventions
        bins = zip(self._measurement.survey.sources, found, strict=False)
        tried = [each for source, each in bins if each and source.survey == survey]
        pooled = {}
        for change in tried[0] if tried else ():
            values, spreads = np.transpose([each[change] for each in tried])
            weights = ratio(1, spreads**2)
            pooled[change] = (
                float(ratio(weights @ values, weights.sum())),
                float(np.sqrt(ratio(1, weights.sum()))),
            )
        return pooled or None

    def compare_redshift_distributions(self) -> None:
        """w_p has a finer test of its own, in `radial.py`."""
        measurement = self._measurement
        by_patch = (measurement.sums.totals[role].by_table[None] for role in LENSES_AND_RANDOMS)
        totals = np.array([resample(ByPatch(each, 0 * each)) for each in by_patch])
        lenses, randoms = ratio(totals, totals.sum(axis=2, keepdims=True))
        excess, shot = ratio(randoms, lenses) - 1, measurement.metadata.lenses.inverse_counts
        # The jackknife holds the structures of a small field, which smooth randoms lack.
        allowed = 0.25 + 4 * np.maximum(errors(excess), np.sqrt(shot))
        if not measurement.survey.has_pi and np.any(abs(excess[0]) > allowed):
            message = (
                f"The slices hold shares {np.round(lenses[0], 2).tolist()} of the lenses but "
                f"{np.round(randoms[0], 2).tolist()} of the randoms. Randoms should follow the "
                "lenses' n(z); check [lenses] random_z, weight and random_weight."
            )
            self.health.append(HealthFinding("random_redshifts", message))

    def compare_patch_sizes(self) -> None:
        sizes = self._measurement.sums.totals["randoms"].by_table[None].sum(axis=1)
        if (effective := effective_patches(sizes)) < _LEAST_EVENNESS * self._patches:
            message = (
                f"The {self._patches} patches are so uneven that they count as {effective:.0f}: "
                f"the largest holds {sizes.max() / sizes.sum():.0%} of the randoms. Jackknife "
                "errors can then be too small, and the check can fail by chance. Use "
                "[measure] patch_centres only if they were made for this footprint, or raise "
                "[measure] patches."
            )
            self.health.append(HealthFinding("uneven_patches", message))

    def _compare(
        self,
        weight: Weight,
        wide: Array,
        tomographic: Array,
        patches: int,
        model: Expectation,
        measured: Array,
    ) -> WideBinComparison:
        if not measured.all():
            spans = [self._axis.span(*self._edges[n : n + 2]) for n in np.flatnonzero(~measured)]
            self.warnings.append(
                f"{title_of(weight.name)} has too few pairs at {', '.join(spans[:8])}. Those bins "
                "are marked, and left out of the check, fits and exports."
            )
        expected = _expected_difference(tomographic, model) * measured
        difference, floor = wide - tomographic - expected, _COUNTING_FLOOR * errors(wide)
        chi2, p_value = null_test(difference, patches, floor)
        applied = self._audit_columns(weight)
        return WideBinComparison(
            column=weight.catalog_column,
            wide=wide[0],
            wide_error=errors(wide),
            wide_covariance=covariance(wide),
            tomographic=tomographic[0],
            tomographic_error=errors(tomographic),
            tomographic_covariance=covariance(tomographic),
            between_slices=np.zeros(len(measured)),
            expected_difference=expected[0],
            difference_error=np.hypot(errors(difference), floor),
            model=model.wide,
            has_pairs=measured,
            chi2=chi2,
            p_value=p_value,
            weights_applied=applied,
            consistent=bool(applied and measured.any() and p_value >= self.threshold),
        )

    def _audit_columns(self, weight: Weight) -> bool:
        index = self._measurement.table.weights.index(weight)
        metadata = self._measurement.metadata
        faults = [
            f"{tally.wrong_rows[index]:,} of {tally.rows:,} {name}"
            for name, tally in (("lenses", metadata.lenses), ("randoms", metadata.randoms))
            if tally.wrong_rows[index]
        ]
        if faults:
            self.findings.append(
                f"{weight.catalog_column} is not the weight table's value for "
                f"{' and '.join(faults)}. Annotate lenses and randoms again from this table, with "
                "--overwrite."
            )
        return not faults

    def _correlated_slices(self, between: Array) -> list[SlicePair]:
        """Return every pair of slices with its test against zero, the most significant first."""
        pairs = []
        for first, second in itertools.combinations(range(len(self._z) - 1), 2):
            samples = between[:, first, second]
            pulls = ratio(samples[0], errors(samples))
            peak = int(abs(pulls).argmax())
            spans = np.array([self._z[index : index + 2] for index in (first, second)])
            _, p_value = null_test(samples, self._patches)
            pairs.append(SlicePair(spans, p_value, self._edges[peak : peak + 2], pulls[peak]))
        return sorted(pairs, key=lambda pair: pair.p_value)

    def _evidence(self, entry: WideBinComparison) -> str:
        pulls = entry.pulls
        shown = np.flatnonzero(abs(pulls) >= min(2.5, abs(pulls).max()))
        scales = ", ".join(
            f"{pulls[bin]:+.1f}σ at {self._axis.span(*self._edges[bin : bin + 2])}"
            for bin in shown[:6]
        )
        test = f"χ² = {entry.chi2:.1f} for {entry.has_pairs.sum()} bins, p = {entry.p_value:.1g}"
        return f"({test}; {scales})"

    @staticmethod
    def _name_slices(pairs: list[SlicePair]) -> list[str]:
        named = [pair for pair in pairs[:_MOST_PAIRS_NAMED] if pair.p_value < 0.05] or pairs[:1]
        texts = [
            " with ".join("z {:g}-{:g}".format(*span) for span in pair.z_ranges)
            + " ({:+.1f}σ at {:.3g}-{:.3g}′)".format(pair.peak_sigma, *pair.peak_arcmin)
            for pair in named
        ]
        return [f"The slices that correlate most: {'; '.join(texts)}."] if texts else []


def amplitude_of(
    entry: WideBinComparison, patches: int, analytic: Array | None
) -> tuple[float | None, float | None]:
    """Return γ_t over the model, and its error. Diagonal weights keep it free of jackknife bias."""
    model, errors = entry.model, entry.wide_error
    if analytic is not None:
        errors = np.sqrt(np.diag(analytic)) * entry.has_pairs
    if not np.any(model * errors) or patches < 3:
        return None, None
    template = ratio(model, errors**2) / np.sum(ratio(model, errors) ** 2)
    variance = max(
        template @ each @ template for each in (entry.wide_covariance, analytic) if each is not None
    )
    return float(template @ entry.wide), float(np.sqrt(variance))


# A little above where the finding is raised, since that has the weights and this has not.
_SUSPECT, _SUSPECT_SIGMAS = 0.6, 2.0
_ENOUGH_SIGMAS = 12
_SWAP = "exchange the columns of the keys e1 and e2"


def other_conventions(
    measurement: Measurement,
    lenses: Patches,
    sources: Sources,
    flips: tuple[bool, bool],
    mpi: Communicator,
) -> Conventions | None:
    """Return what the others give, if a source bin's signal is low. `flips` are the config's."""
    model, (amplitude, error) = mpi.first(lambda: _as_counted(measurement, sources.index))
    if not error or amplitude > min(_SUSPECT, 1 - _SUSPECT_SIGMAS * error):
        return None
    stride = max(int(1 / (_ENOUGH_SIGMAS * error) ** 2), 1)
    mirrored = recount_mirrored(
        lenses, measurement.table.z_edges, sources, stride, measurement.metadata, mpi
    )
    plain = measurement.sums.lensing[sources.index]["lenses"].slices

    totals = measurement.sums.totals["lenses"].by_table[None].sum(axis=0)
    shot = measurement.metadata.lenses.inverse_counts @ totals**2 / totals.sum()

    def over_model(shear: ByPatch, pairs: ByPatch) -> tuple[float, float]:
        sums, weights = (
            resample(each).reshape(1 + len(each.within), -1, len(model)).sum(axis=1)
            for each in (shear, pairs)
        )
        # Shape noise gives steady weights and a floor, which a few patches would not.
        precision = weights[0] / (shot * max(sources.calibration.variance, 1e-30))
        template = ratio(model * precision, model**2 @ precision)
        values = ratio(sums, weights) @ template
        floor = np.sqrt(ratio(template**2, precision).sum())
        return float(values[0]), float(max(errors(values), floor))

    # What each count stands for: whether the components are swapped, and then their signs.
    trials = [
        (False, (1, 1), over_model(plain.tangential, plain.weight)),
        (False, (1, -1), over_model(mirrored.tangential, mirrored.weight)),
        (True, (1, -1), over_model(plain.cross, plain.weight)),
        (True, (-1, -1), over_model(mirrored.cross, mirrored.weight)),
    ]
    found = {}
    for is_swapped, signs, (value, spread) in trials:
        for both in (1, -1):
            if change := _change(is_swapped, both * np.array(signs), flips):
                found[change] = both * value, spread
    return found


def _as_counted(measurement: Measurement, source: int) -> tuple[Array, tuple[float, float]]:
    """Return the model of all the slices summed, and γ_t over the model."""
    projection, metadata = projection_of(measurement.survey), measurement.metadata
    shares = metadata.lens_nz.rebinned(projection.survey.z_edges).scaled_to(1).counts
    slices = bins_of(measurement.edges, measurement.survey).mean(
        projection, slice_observables(projection)
    )
    own = slices.reshape(-1, len(shares), slices.shape[-1])[1 + source]
    used = shares * projection.survey.is_paired[1 + source]
    samples = np.nan_to_num(Lensing(measurement, source).unweighted())
    return shares @ own, _amplitude(samples, used @ own / used.sum())


def _amplitude(samples: Array, model: Array) -> tuple[float, float]:
    weights = ratio(model, errors(samples) ** 2)
    values = ratio(samples @ weights, model @ weights)
    return float(values[0]), float(errors(values))


def _change(is_swapped: bool, signs: Array, flips: tuple[bool, bool]) -> str:
    """Return the edit of [sources] that gives these signs to the shears as they were counted."""
    wanted = np.not_equal(flips[::-1] if is_swapped else flips, signs < 0)
    keys = [
        f"flip_e{axis} = {str(new).lower()}"
        for axis, old, new in zip("12", flips, wanted.tolist(), strict=True)
        if old != new
    ]
    steps = [_SWAP] if is_swapped else []
    return ", and ".join([*steps, f"set {' and '.join(keys)}"] if keys else steps)
