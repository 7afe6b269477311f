"""The check: whether each weighted wide bin agrees with its slices, and if not, why.

`judge` asks two questions of every weight. Were the files' columns those of the table? And is the
difference from the slices what the model expects of the pairs between them? Where the lensing is
too weak, `other_conventions` tries the other signs and order of e1 and e2.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from catweights.base.arrays import Array, ratio
from catweights.base.messages import listed
from catweights.base.parallel import Communicator
from catweights.health.findings import HealthFinding, in_brief, placeholder_findings
from catweights.health.shapes import Conventions, cross_finding, sign_findings
from catweights.measure.diagnostics import (
    lens_shares,
    slice_correlation_findings,
    slice_correlations,
    slice_models,
)
from catweights.measure.estimators.angular import (
    Clustering,
    Lensing,
    amplitude_weights,
    covariance,
    effective_patches,
    errors,
    has_pairs,
    null_test,
    resample,
)
from catweights.measure.estimators.projected import Estimator, ProjectedClustering, estimators_of
from catweights.measure.measurement import LENSES_AND_RANDOMS, ByPatch, Measurement, Shears
from catweights.probes import title_of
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
    """One weighted wide bin against its slices. Bins without pairs hold zeros.

    Attributes:
        tomographic: the slices, combined with the table's weights.
        between_slices: what the pairs between two slices add to the wide bin.
        expected_difference: what the model expects them to add.
        weights_applied: whether the files' columns are the table's.
        consistent: whether they are, and the difference also passes its χ² test.
    """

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
    checks: Checks = {}
    for weight, model in zip(measurement.weights, models, strict=True):
        entry = examiner.examine(weight, estimators[weight.probe], model)
        checks.setdefault(weight.parameter, {})[weight.name] = entry
    health = [
        *placeholder_findings(measurement.metadata.placeholders),
        *measurement.metadata.health,
        *examiner.health,
        *_slice_share_findings(measurement),
        *_patch_size_findings(measurement),
        *slice_correlation_findings(measurement),
    ]
    entries = (entry for by_statistic in checks.values() for entry in by_statistic.values())
    failed, findings = [entry for entry in entries if not entry.consistent], examiner.findings
    if not failed:
        headline = "Passed: the wide bin agrees with the summed slices."
    elif not all(entry.weights_applied for entry in failed):
        headline = "Failed: the weights were not applied correctly."
    elif lost := [entry.column for entry in failed if not entry.has_pairs.any()]:
        headline = f"Failed: no bin has enough pairs for the measurement with {listed(lost)}."
        findings = ["Mend any finding, or widen the bins in [measure], or give more rows."]
    else:
        cause = _likeliest_cause(measurement, failed, health)
        mismatches = " and ".join(dict.fromkeys(entry.mismatch for entry in failed))
        headline = (
            f"Failed, most likely because {cause.clause}. "
            f"The weights were applied correctly, but {mismatches}."
        )
        findings = [cause.advice, *findings]
    if (faults := in_brief(health)) and failed:
        headline += f" Also, {faults}."
    elif faults:
        headline = f"In doubt: the check holds, but {faults}."
    verdict = CheckVerdict(not failed, headline, findings, examiner.threshold)
    return Judgement(checks, verdict, health, examiner.warnings)


# In units of the wide bin's error. Different trees project shears slightly differently, and
# TreeCorr keeps its sums in single precision.
_COUNTING_FLOOR = 0.05
_PARTS_TOLERANCE = 0.01
_MOST_PAIRS_NAMED = 5


class _Examiner:
    """Compares one wide bin after another with its slices, and keeps what there is to say.

    Attributes:
        threshold: the p-value below which one comparison fails.
        findings: the evidence of each failure.
        health: the faults in the data that the comparisons show.
    """

    def __init__(self, measurement: Measurement) -> None:
        self._measurement, self._metadata = measurement, measurement.metadata
        self.threshold = measurement.settings.false_alarm / len(measurement.weights)
        self.findings: list[str] = []
        self.warnings: list[str] = []
        self.health: list[HealthFinding] = []

    def examine(self, weight: Weight, estimates: Estimator, model: Expectation) -> Entry:
        """Return one weight's comparison."""
        if isinstance(estimates, Lensing):
            return self._lensing(weight, estimates, model)
        assert isinstance(estimates, Clustering)
        entry = self._galaxy_pairs(weight, estimates, model)
        if isinstance(estimates, ProjectedClustering):
            self._explain_unresolved(weight, entry)
            entry = replace(entry, between_slices=0 * entry.between_slices)
            return ProjectedComparison(**vars(entry), slice_pairs=[])
        pairs = _correlated_slices(self._measurement, np.nan_to_num(estimates.between_slices()))
        self._explain_slice_pairs(weight, entry, pairs)
        return ClusteringComparison(**vars(entry), slice_pairs=pairs)

    def _galaxy_pairs(
        self, weight: Weight, estimates: Clustering, model: Expectation
    ) -> WideBinComparison:
        measured, (wide, parts, tomographic) = _where_measured(
            estimates.wide(weight), estimates.parts(weight), estimates.tomographic(weight)
        )
        entry = self._compare(weight, wide, tomographic, estimates.patches, model, measured)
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

    def _lensing(self, weight: Weight, estimates: Lensing, model: Expectation) -> LensingComparison:
        measured, (wide, cross, tomographic) = _where_measured(
            estimates.wide(weight),
            estimates.wide(weight, cross=True),
            estimates.tomographic(weight),
        )
        patches, title = estimates.patches, title_of(weight.name)
        entry = self._compare(weight, wide, tomographic, patches, model, measured)
        self._explain_unresolved(weight, entry)
        _, cross_p_value = null_test(cross, patches)
        if cross_p_value < self.threshold:
            self.health.append(cross_finding(f"{title} for {weight.parameter}", cross_p_value))
        # What concerns the sources themselves is said once, and not for every parameter.
        if weight.parameter == self._measurement.weights[0].parameter:
            if patches < len(measured) + 3:
                # No result rests on these errors, since a fit models such a bin's covariance.
                self.warnings.append(
                    f"{title}: only {patches} patches hold sources, so the check has "
                    f"little power in its {len(measured)} bins. Raise [measure] patches."
                )
            self.health += self._sign_findings(weight, entry, patches, model)
        amplitude, error = amplitude_of(entry, patches, model.covariance)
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

    def _sign_findings(
        self, weight: Weight, entry: WideBinComparison, patches: int, model: Expectation
    ) -> list[HealthFinding]:
        """Return a finding if the lensing is far weaker than the model."""
        amplitude, error = amplitude_of(entry, patches, model.covariance)
        if amplitude is None or error is None:
            return []
        if model.covariance is not None:
            # An analytic error has no noise of its own to allow for.
            patches = self._measurement.patches
        # Where the sources lie among the lenses, alignments can cancel the whole signal.
        allowed = [
            amplitude_of(replace(entry, wide=shift), patches, model.covariance)[0] or 0
            for shift in model.uncertainties
        ]
        error = math.hypot(error, *allowed)
        survey = self._measurement.survey.sources[weight.source or 0].survey
        others = _pooled_conventions(self._measurement, survey)
        title, is_blinded = title_of(weight.name), bool(self._metadata.blinding)
        return sign_findings(title, amplitude, error, patches, others, survey, is_blinded)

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
            spans = ", ".join(map(self._span, np.flatnonzero(~measured)[:8]))
            self.warnings.append(
                f"{title_of(weight.name)} has too few pairs at {spans}. Those bins "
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
        """Return whether every row's column is the table's, and say so if not."""
        index, metadata = self._measurement.table.weights.index(weight), self._metadata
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

    def _explain_unresolved(self, weight: Weight, entry: WideBinComparison) -> None:
        if entry.weights_applied and not entry.consistent:
            self.findings.append(
                f"{title_of(weight.name)} for {weight.parameter}: the columns are right, but the "
                f"wide bin differs from the slices {self._evidence(entry)}."
            )

    def _explain_slice_pairs(
        self, weight: Weight, entry: WideBinComparison, pairs: Sequence[SlicePair]
    ) -> None:
        if entry.consistent or not entry.weights_applied:
            return
        self.findings.append(
            f"w(θ) for {weight.parameter}: the pairs within and between slices add up to the "
            f"wide bin, but those between slices differ from the model {self._evidence(entry)}."
        )
        # The pairs are tested against zero, which says nothing if the model expects a signal.
        if self._measurement.survey.is_photometric or not pairs:
            return
        named = [pair for pair in pairs[:_MOST_PAIRS_NAMED] if pair.p_value < 0.05] or pairs[:1]
        texts = [
            " with ".join("z {:g}-{:g}".format(*span) for span in pair.z_ranges)
            + " ({:+.1f}σ at {:.3g}-{:.3g}′)".format(pair.peak_sigma, *pair.peak_arcmin)
            for pair in named
        ]
        sentence = f"The slices that correlate most: {'; '.join(texts)}."
        if sentence not in self.findings:
            self.findings.append(sentence)

    def _evidence(self, entry: WideBinComparison) -> str:
        pulls = entry.pulls
        shown = np.flatnonzero(abs(pulls) >= min(2.5, abs(pulls).max()))
        scales = ", ".join(f"{pulls[index]:+.1f}σ at {self._span(index)}" for index in shown[:6])
        test = f"χ² = {entry.chi2:.1f} for {entry.has_pairs.sum()} bins, p = {entry.p_value:.1g}"
        return f"({test}; {scales})"

    def _span(self, index: int) -> str:
        axis = self._measurement.survey.statistics.axis
        return axis.span(*self._measurement.edges[index : index + 2])


def _where_measured(*estimates: Array) -> tuple[Array, Array]:
    """Return the bins with pairs, and the estimates with 0 ± 0 elsewhere, which tests pass over."""
    measured = has_pairs(*estimates)
    return measured, np.where(measured, estimates, 0)


def _expected_difference(tomographic: Array, model: Expectation) -> Array:
    """Return what pairs between slices should add, resampled, at the slices' measured amplitude.

    The part that has the shape of the slices' own w(θ) is taken from that, and so needs no model
    of the bias at each scale.
    """
    weights = amplitude_weights(model.within, ratio(1, errors(tomographic) ** 2))
    share = weights @ model.between
    rest = np.outer(tomographic @ weights, model.between - share * model.within)
    return np.asarray(share * tomographic + rest)


def amplitude_of(
    entry: WideBinComparison, patches: int, analytic: Array | None
) -> tuple[float | None, float | None]:
    """Return γ_t over the model, and its error. Diagonal weights keep it free of jackknife bias.

    Given an analytic covariance, that sets the weights, and the error is the larger of the two.
    """
    spread, covariances = entry.wide_error, [entry.wide_covariance]
    if analytic is not None:
        spread = np.sqrt(np.diag(analytic)) * entry.has_pairs
        covariances.append(analytic)
    if not np.any(entry.model * spread) or patches < 3:
        return None, None
    weights = amplitude_weights(entry.model, ratio(1, spread**2))
    variance = max(weights @ matrix @ weights for matrix in covariances)
    return float(weights @ entry.wide), float(np.sqrt(variance))


def _correlated_slices(measurement: Measurement, between: Array) -> list[SlicePair]:
    """Return every pair of slices with its test against zero, the most significant first."""
    z_edges, edges, pairs = measurement.table.z_edges, measurement.edges, []
    for first, second in itertools.combinations(range(len(z_edges) - 1), 2):
        samples = between[:, first, second]
        pulls = ratio(samples[0], errors(samples))
        peak = int(abs(pulls).argmax())
        spans = np.array([z_edges[index : index + 2] for index in (first, second)])
        _, p_value = null_test(samples, measurement.patches)
        pairs.append(SlicePair(spans, p_value, edges[peak : peak + 2], pulls[peak]))
    return sorted(pairs, key=lambda pair: pair.p_value)


def _slice_share_findings(measurement: Measurement) -> list[HealthFinding]:
    """Return a finding if the slices hold other shares of the randoms than of the lenses."""
    if measurement.survey.has_pi:
        # w_p has a finer test, in `diagnostics.py`.
        return []
    by_patch = (measurement.sums.totals[role].by_table[None] for role in LENSES_AND_RANDOMS)
    totals = np.array([resample(ByPatch(weight, 0 * weight)) for weight in by_patch])
    lenses, randoms = ratio(totals, totals.sum(axis=2, keepdims=True))
    excess, shot = ratio(randoms, lenses) - 1, measurement.metadata.lenses.inverse_counts
    # The jackknife holds the structures of a small field, which smooth randoms lack.
    if not np.any(abs(excess[0]) > 0.25 + 4 * np.maximum(errors(excess), np.sqrt(shot))):
        return []
    message = (
        f"The slices hold shares {np.round(lenses[0], 2).tolist()} of the lenses but "
        f"{np.round(randoms[0], 2).tolist()} of the randoms. Randoms should follow the "
        "lenses' n(z); check [lenses] random_z, weight and random_weight."
    )
    return [HealthFinding("random_redshifts", message)]


# Effective patches over all. Near a half, the errors are about 30% too small.
_LEAST_EVENNESS = 0.55


def _patch_size_findings(measurement: Measurement) -> list[HealthFinding]:
    sizes = measurement.sums.totals["randoms"].by_table[None].sum(axis=1)
    if (effective := effective_patches(sizes)) >= _LEAST_EVENNESS * measurement.patches:
        return []
    message = (
        f"The {measurement.patches} patches are so uneven that they count as {effective:.0f}: "
        f"the largest holds {sizes.max() / sizes.sum():.0%} of the randoms. Jackknife "
        "errors can then be too small, and the check can fail by chance. Use "
        "[measure] patch_centres only if they were made for this footprint, or raise "
        "[measure] patches."
    )
    return [HealthFinding("uneven_patches", message)]


_ABOUT_THE_RANDOMS = {"fields", "nz_varies", "matched_randoms", "shared_draws"}
_ABOUT_THE_REDSHIFTS = {"random_redshifts", "coarse_redshifts"}
_SIGNIFICANCE = 2.0


@dataclass(frozen=True)
class _Cause:
    """A clause that follows "because", and some sentences on what to do."""

    clause: str
    advice: str


_SCATTER = "the lenses' redshifts have larger errors than the config says"
_UNRESOLVED = _Cause(
    "the signal changes within a slice by more than the slices resolve",
    'Give [lenses] z_edges more slices, or set [weights] interpolation = "step".',
)
_MISMATCHED_RANDOMS = _Cause(
    "the randoms do not match the lenses in some parts of the sky",
    "Mend the findings about the data first. If each Galactic cap or imaging region has randoms of "
    "its own, name the regions with [lenses] region or region_by_field.",
)
_UNFIT_REDSHIFTS = _Cause(
    "the redshifts of the lenses or the randoms are at fault",
    "Mend the findings about the redshifts first.",
)
_COPYING_RANDOMS = _Cause(
    "the randoms follow the lenses' own density on the sky",
    "The slices anti-correlate, as they do when randoms are drawn from a list of targets, or are "
    "matched to the lenses in many small regions. That also lowers each slice's w(θ). Name any "
    "such regions with [lenses] region, or use randoms that follow only the survey's mask.",
)
_ANGULAR_SYSTEMATICS = _Cause(
    "a pattern on the sky is shared by lenses at different redshifts",
    "Even distant slices correlate. Look for depth, extinction or stars that [lenses] weight does "
    "not correct, and for a mask that the randoms lack; the report's map of lenses per random may "
    "show it. In a large survey, [model] magnification also correlates distant slices.",
)
_OVERSTATED_SCATTER = _Cause(
    "the lenses' redshifts have smaller errors than the config says",
    "The slices correlate less than the model expects. Check [lenses] z_error or true_nz.",
)
_UNDERSTATED_SCATTER = _Cause(
    _SCATTER,
    "Neighbouring slices correlate more than the model expects. Check [lenses] z_error or true_nz.",
)
_ACROSS_EDGES = _Cause(
    "neighbouring slices cluster across their common edge, which the model leaves out",
    'Set [model] projection = "exact" and rsd = true. If the check still fails, the redshifts may '
    "have small errors, which [lenses] z_error describes.",
)


def _likeliest_cause(
    measurement: Measurement,
    failed: Sequence[WideBinComparison],
    health: Sequence[HealthFinding],
) -> _Cause:
    """Return why some comparisons failed, although their columns are right."""
    survey, kinds = measurement.survey, {finding.kind for finding in health}
    clustering = [entry for entry in failed if type(entry) is ClusteringComparison]
    if kinds & _ABOUT_THE_REDSHIFTS:
        return _UNFIT_REDSHIFTS
    if not clustering:
        return _UNRESOLVED
    if scatter := [finding.message for finding in health if finding.kind == "redshift_scatter"]:
        return _Cause(_SCATTER, scatter[0])
    if kinds & _ABOUT_THE_RANDOMS:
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


# Lensing below this share of the model, and so many σ below it, is tried in other conventions.
# That is a little above where the finding is raised, since that has the weights and this has not.
_SUSPECT, _SUSPECT_SIGMAS = 0.6, 2.0
# The recount takes only enough sources to detect the model's signal at this significance.
_ENOUGH_SIGMAS = 12


def other_conventions(
    measurement: Measurement,
    source: int,
    flips: tuple[bool, bool],
    count_mirrored: Callable[[int, int], Shears],
    mpi: Communicator,
) -> Conventions | None:
    """Return γ_t over the model in each other convention for e1 and e2, if a bin's signal is low.

    With c and s for cos 2φ and sin 2φ of a pair, γ_t ∝ e1 c + e2 s and γ_× ∝ e2 c - e1 s. So the
    count as it is and one with e2 reversed give all eight ways to flip and swap the two components.

    Args:
        flips: the config's flip_e1 and flip_e2.
        count_mirrored: counts a source bin with e2 reversed, given its index and a stride.
    """
    model, amplitude, error = mpi.first(lambda: _as_counted(measurement, source))
    if not error or amplitude > min(_SUSPECT, 1 - _SUSPECT_SIGMAS * error):
        return None
    mirrored = count_mirrored(source, max(int(1 / (_ENOUGH_SIGMAS * error) ** 2), 1))
    plain, metadata = measurement.sums.lensing[source]["lenses"].slices, measurement.metadata
    totals = measurement.sums.totals["lenses"].by_slice
    lens_factor = metadata.lenses.inverse_counts @ totals**2 / totals.sum()
    noise_per_pair = lens_factor * max(metadata.sources[source].variance, 1e-30)

    def over_model(shear: ByPatch, pairs: ByPatch) -> tuple[float, float]:
        shear_sums, pair_sums = resample(shear).sum(axis=1), resample(pairs).sum(axis=1)
        # Shape noise gives steady weights and a floor, which a few patches would not.
        precision = pair_sums[0] / noise_per_pair
        weights = amplitude_weights(model, precision)
        amplitudes = ratio(shear_sums, pair_sums) @ weights
        floor = np.sqrt(ratio(weights**2, precision).sum())
        return float(amplitudes[0]), float(max(errors(amplitudes), floor))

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


def _as_counted(measurement: Measurement, source: int) -> tuple[Array, float, float]:
    """Return the model of all the slices together, and γ_t over the model with its error."""
    shares, survey = lens_shares(measurement), measurement.survey
    models = slice_models(measurement.edges, survey)[1 + source]
    used = shares * survey.is_paired[1 + source]
    samples = np.nan_to_num(Lensing(measurement, source).unweighted())
    weights = amplitude_weights(used @ models / used.sum(), ratio(1, errors(samples) ** 2))
    return shares @ models, float(samples[0] @ weights), float(errors(samples @ weights))


def _change(is_swapped: bool, signs: Array, flips: tuple[bool, bool]) -> str:
    """Return the edit of [sources] that gives these signs to the shears as they were counted."""
    wanted = np.not_equal(flips[::-1] if is_swapped else flips, signs < 0)
    keys = [
        f"flip_e{axis} = {str(new).lower()}"
        for axis, old, new in zip("12", flips, wanted.tolist(), strict=True)
        if old != new
    ]
    steps = ["exchange the columns of the keys e1 and e2"] if is_swapped else []
    return ", and ".join([*steps, f"set {' and '.join(keys)}"] if keys else steps)


def _pooled_conventions(measurement: Measurement, survey: str) -> Conventions | None:
    """Return the other conventions' signal, averaged over a survey's bins that were tried."""
    by_bin = measurement.metadata.masked(False).conventions
    bins = zip(measurement.survey.sources, by_bin, strict=False)
    tried = [found for source, found in bins if found and source.survey == survey]
    if not tried:
        return None
    pooled = {}
    for change in tried[0]:
        amplitudes, spreads = np.transpose([found[change] for found in tried])
        precision = ratio(1, spreads**2)
        mean, variance = ratio(precision @ amplitudes, precision.sum()), ratio(1, precision.sum())
        pooled[change] = float(mean), float(np.sqrt(variance))
    return pooled
