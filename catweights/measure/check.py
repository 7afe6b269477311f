"""Judging whether the weighted wide bin agrees with the slices, and if not, why."""

import itertools
from dataclasses import dataclass

import numpy as np

from catweights.base.arrays import Array, ratio
from catweights.base.records import Record
from catweights.measure.estimators import Clustering, Lensing
from catweights.measure.jackknife import covariance, errors, null_test
from catweights.measure.measurement import Measurement
from catweights.measure.sums import TRACERS
from catweights.weights.table import Weight

# In units of the wide bin's error. Different trees project shears slightly differently, and
# TreeCorr keeps its sums in single precision.
_COUNTING_FLOOR = 0.05
_PARTS_TOLERANCE = 0.01
_MOST_PAIRS_NAMED = 5
_CAUSES = (
    "Likely causes: redshift errors, which correlate neighbouring slices; angular systematics, "
    "which correlate all slices; and randoms that are themselves clustered, as when drawn from "
    "real targets, or whose n(z) does not vary over the sky as the lenses' does. The wide-bin "
    "w(θ) includes this signal, so use the tomographic result or remove the cause."
)


@dataclass(frozen=True)
class Verdict:
    """The outcome of the check.

    Attributes:
        checks: the results by parameter and statistic, as in results.json.
        findings: a sentence or two on each failure.
        warnings: doubts that do not fail the check.
    """

    checks: dict[str, dict[str, Record]]
    threshold: float
    findings: list[str]
    warnings: list[str]

    def to_record(self) -> Record:
        """Return the verdict as it stands in results.json."""
        entries = [entry for group in self.checks.values() for entry in group.values()]
        passed = all(entry["consistent"] for entry in entries)
        if passed:
            headline = "Passed: the weighted wide bin agrees with the tomographic result."
        elif not all(entry["weights_applied"] for entry in entries):
            headline = "Failed: the weights were not applied correctly."
        elif all(group["w_theta"]["consistent"] for group in self.checks.values()):
            headline = (
                "Failed: the weights were applied correctly, but γ_t differs from its slices."
            )
        else:
            headline = (
                "Failed: the weights were applied correctly, but the data have signal between "
                "slices."
            )
        return {
            "passed": passed,
            "headline": headline,
            "findings": self.findings,
            "p_threshold": self.threshold,
        }


def judge(measurement: Measurement) -> Verdict:
    """Compare the wide bin with the slices for every measured weight."""
    clustering = Clustering(measurement)
    lensing = [Lensing(measurement, source) for source in range(measurement.source_bins)]
    weights = measurement.weights
    verdict = Verdict({}, measurement.settings.false_alarm / len(weights), [], [])
    examiner = _Examiner(measurement, verdict)
    for weight in weights:
        entry = (
            examiner.clustering(weight, clustering)
            if weight.source is None
            else examiner.lensing(weight, lensing[weight.source])
        )
        verdict.checks.setdefault(weight.parameter, {})[weight.statistic] = entry
    examiner.compare_redshift_distributions()
    return verdict


class _Examiner:
    def __init__(self, measurement: Measurement, verdict: Verdict) -> None:
        self._measurement, self._verdict = measurement, verdict
        self._theta, self._z = measurement.theta_edges, measurement.table.z_edges
        self._patches = measurement.settings.patches
        self._causes_given = False

    def clustering(self, weight: Weight, estimates: Clustering) -> Record:
        wide, parts = estimates.wide(weight), estimates.parts(weight)
        tomographic = estimates.tomographic(weight)
        entry = self._compare(weight, wide, tomographic, self._patches)
        entry["between_slices"] = (parts - tomographic)[0].tolist()
        entry["slice_pairs"] = self._correlated_slices(estimates.between_slices())
        tolerance = _PARTS_TOLERANCE * errors(wide) + 1e-6 * (1 + abs(wide[0]))
        if np.any(abs(wide - parts)[0] > tolerance):
            entry["weights_applied"] = entry["consistent"] = False
            self._verdict.findings.append(
                f"w(θ) for {weight.parameter}: the pairs within and between slices do not add up "
                f"to the wide bin, which is off by up to "
                f"{ratio(abs(wide - parts)[0], errors(wide)).max():.2g}σ."
            )
        elif entry["weights_applied"] and not entry["consistent"]:
            self._verdict.findings.append(
                f"w(θ) for {weight.parameter}: the pairs within and between slices add up to the "
                f"wide bin, but those between slices are not noise {self._evidence(entry)}."
            )
            if not self._causes_given:
                self._verdict.findings.extend([*self._name_slices(entry["slice_pairs"]), _CAUSES])
                self._causes_given = True
        return entry

    def lensing(self, weight: Weight, estimates: Lensing) -> Record:
        wide, cross = estimates.wide(weight), estimates.wide(weight, cross=True)
        entry = self._compare(weight, wide, estimates.tomographic(weight), estimates.patches)
        entry |= {
            "between_slices": [0.0] * wide.shape[1],
            "gamma_x": cross[0].tolist(),
            "gamma_x_error": errors(cross).tolist(),
            "gamma_x_p_value": null_test(cross, estimates.patches)[1],
            "boost": estimates.boost(weight).tolist(),
        }
        name = f"{weight.statistic} for {weight.parameter}"
        if entry["weights_applied"] and not entry["consistent"]:
            self._verdict.findings.append(
                f"{name}: the columns are right, but the wide bin differs from the slices "
                f"{self._evidence(entry)}. The signal changes within a slice more than the "
                'slices resolve: use thinner slices, or interpolation = "step".'
            )
        if entry["gamma_x_p_value"] < self._verdict.threshold:
            self._verdict.warnings.append(
                f"{name}: the null test γ_× fails (p = {entry['gamma_x_p_value']:.1g}). Check "
                "that [sources] e1 and e2 are not swapped, and look for shear systematics."
            )
        if estimates.patches < wide.shape[1] + 3:
            self._verdict.warnings.append(
                f"{name}: only {estimates.patches} patches hold sources, too few for its errors "
                "and p-values. Raise [measure] patches."
            )
        return entry

    def compare_redshift_distributions(self) -> None:
        sums = self._measurement.sums
        totals = np.array([sums.totals[each].by_table[None].sum(axis=0) for each in TRACERS])
        lenses, randoms = totals / totals.sum(axis=1, keepdims=True)
        noise = np.sqrt(self._measurement.facts.lenses.inverse_counts)
        if np.any(abs(randoms / lenses - 1) > 0.25 + 4 * noise):
            self._verdict.warnings.append(
                f"The slices hold shares {np.round(lenses, 2).tolist()} of the lenses but "
                f"{np.round(randoms, 2).tolist()} of the randoms. Randoms should follow the "
                "lenses' n(z); check [lenses] random_z, weight and random_weight."
            )

    def _compare(self, weight: Weight, wide: Array, tomographic: Array, patches: int) -> Record:
        difference, floor = wide - tomographic, _COUNTING_FLOOR * errors(wide)
        chi2, p_value = null_test(difference, patches, floor)
        applied = self._audit_columns(weight)
        return {
            "column": weight.column,
            "wide": wide[0].tolist(),
            "wide_error": errors(wide).tolist(),
            "tomographic": tomographic[0].tolist(),
            "tomographic_error": errors(tomographic).tolist(),
            "difference_error": np.hypot(errors(difference), floor).tolist(),
            "chi2": chi2,
            "p_value": p_value,
            "consistent": applied and p_value >= self._verdict.threshold,
            "weights_applied": applied,
            "wide_covariance": covariance(wide).tolist(),
            "tomographic_covariance": covariance(tomographic).tolist(),
        }

    def _audit_columns(self, weight: Weight) -> bool:
        index = self._measurement.table.weights.index(weight)
        facts = self._measurement.facts
        faults = [
            f"{tally.wrong_rows[index]:,} of {tally.rows:,} {name}"
            for name, tally in (("lenses", facts.lenses), ("randoms", facts.randoms))
            if tally.wrong_rows[index]
        ]
        if faults:
            self._verdict.findings.append(
                f"{weight.column} is not the weight table's value for {' and '.join(faults)}. "
                "Annotate lenses and randoms again from this table, with --overwrite."
            )
        return not faults

    def _correlated_slices(self, between: Array) -> list[Record]:
        """Return every pair of slices with its test against zero, the most significant first."""
        pairs = []
        for first, second in itertools.combinations(range(len(self._z) - 1), 2):
            samples = between[:, first, second]
            pulls = ratio(samples[0], errors(samples))
            peak = int(abs(pulls).argmax())
            pairs.append(
                {
                    "z_ranges": [self._z[index : index + 2].tolist() for index in (first, second)],
                    "p_value": null_test(samples, self._patches)[1],
                    "peak_arcmin": self._theta[peak : peak + 2].tolist(),
                    "peak_sigma": float(pulls[peak]),
                }
            )
        return sorted(pairs, key=lambda pair: pair["p_value"])

    def _evidence(self, entry: Record) -> str:
        pulls = ratio(np.subtract(entry["wide"], entry["tomographic"]), entry["difference_error"])
        shown = np.flatnonzero(abs(pulls) >= min(2.5, abs(pulls).max()))
        scales = ", ".join(
            f"{pulls[bin]:+.1f}σ at {self._theta[bin]:.3g}-{self._theta[bin + 1]:.3g}′"
            for bin in shown[:6]
        )
        test = f"χ² = {entry['chi2']:.1f} for {len(pulls)} bins, p = {entry['p_value']:.1g}"
        return f"({test}; {scales})"

    @staticmethod
    def _name_slices(pairs: list[Record]) -> list[str]:
        named = [pair for pair in pairs[:_MOST_PAIRS_NAMED] if pair["p_value"] < 0.05] or pairs[:1]
        texts = [
            " with ".join("z {:g}-{:g}".format(*span) for span in pair["z_ranges"])
            + " ({:+.1f}σ at {:.3g}-{:.3g}′)".format(pair["peak_sigma"], *pair["peak_arcmin"])
            for pair in named
        ]
        return [f"The slices that correlate most: {'; '.join(texts)}."] * bool(texts)
