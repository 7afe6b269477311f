"""The keys of the dicts that the public functions return, for editors and type checkers.

Each is plain data, the same as in the JSON file of that name. A measurement has one value for each
bin of separation. γ_t and w(θ) have no unit, w_p is in Mpc/h, and ΔΣ is in comoving h M☉/pc².
"""

from typing import Any, NotRequired, TypedDict

__all__ = [
    "AnalysisFit",
    "Comparison",
    "Finding",
    "FitResults",
    "ForecastErrors",
    "ForecastFit",
    "ForecastResults",
    "LensBias",
    "Prediction",
    "RegionSummary",
    "RunResults",
    "Trial",
    "Verdict",
]

Vector = list[float]
Matrix = list[Vector]
Counting = dict[str, dict[str, dict[str, float] | float]]
"""For each lensing term of a source bin, its "slop" and the "error" that this causes."""
PairCounting = dict[str, int | float]
"""In how many "subsets" the random pairs were counted, and the "error" that this causes."""


class Finding(TypedDict):
    """A sign of a fault in the data.

    Attributes:
        kind: Its name in the manual's table of findings.
        message: What was seen, and what to do.
    """

    kind: str
    message: str


class Verdict(TypedDict):
    """The outcome of the check.

    Attributes:
        passed: Whether every comparison is consistent.
        headline: The verdict as a sentence.
        findings: After a failure, the advice and then the evidence.
        p_threshold: The p-value below which a comparison fails.
    """

    passed: bool
    headline: str
    findings: list[str]
    p_threshold: float


class Comparison(TypedDict):
    """One statistic in the weighted wide bin, beside the tomographic result.

    Attributes:
        column: The column that was used.
        wide, wide_error, wide_covariance: The wide bin, with jackknife errors. With positive
            weights it is what your own exact run gives, within the tolerance.
        tomographic, tomographic_error, tomographic_covariance: The slices, summed with the same
            weights and to the same normalisation.
        between_slices: What the pairs between slices add to the wide bin. It is zero except in
            w(θ).
        expected_difference, difference_error: What the model expects for `wide` less `tomographic`,
            and the error of that difference.
        model: The fiducial model of the wide bin.
        has_pairs: False for a bin without pairs, which holds zeros here and is left out of all
            else.
        chi2, p_value: The test of the difference.
        weights_applied: Whether the columns are the table's, and the pairs within and between
            slices add up to the wide bin.
        consistent: Whether `weights_applied` is true and `p_value` is at or above the threshold.
        slice_pairs: For w(θ), the correlation of each two slices: its p-value, and the scale where
            it is strongest.
        gamma_x, gamma_x_error, gamma_x_p_value: For lensing, the shear at 45° and its test against
            zero.
        boost, boost_error: For lensing, the boost factor. Only `fit` or `export` with `boost`
            applies it.
        amplitude, amplitude_error: For lensing, the signal over the model.
    """

    column: str
    wide: Vector
    wide_error: Vector
    wide_covariance: Matrix
    tomographic: Vector
    tomographic_error: Vector
    tomographic_covariance: Matrix
    between_slices: Vector
    expected_difference: Vector
    difference_error: Vector
    model: Vector
    has_pairs: list[bool]
    chi2: float
    p_value: float
    weights_applied: bool
    consistent: bool
    slice_pairs: NotRequired[list[dict[str, float | Vector | Matrix]]]
    gamma_x: NotRequired[Vector]
    gamma_x_error: NotRequired[Vector]
    gamma_x_p_value: NotRequired[float]
    boost: NotRequired[Vector]
    boost_error: NotRequired[Vector]
    amplitude: NotRequired[float | None]
    amplitude_error: NotRequired[float | None]


class ForecastErrors(TypedDict):
    """One parameter's forecast error in each analysis, or None if it is unconstrained.

    Attributes:
        tomographic: Of the usual analysis: every slice kept apart, with the clustering within each.
        weighted: Of the result of `fit`.
        wide: Of one wide bin of all pairs with our columns, one cut and one bias.
        unweighted: Of such a bin with no redshift weights.
        standard, standard_on_both: With FKP weights on its clustering, and on both probes.
        weighted_each: With one lensing column, what `wide` would be with one for each source bin.
        angular: For w_p and ΔΣ, what `weighted` would be for w(θ) and γ_t.
    """

    tomographic: float | None
    weighted: float | None
    wide: NotRequired[float | None]
    unweighted: float | None
    standard: float | None
    standard_on_both: NotRequired[float | None]
    weighted_each: NotRequired[float | None]
    angular: NotRequired[float | None]


class ForecastFit(TypedDict):
    """The fit that some errors are forecast for.

    Attributes:
        parameters, bins: Its free parameters, and its bins in words.
        fkp_p0: P₀ of the FKP weight, in (Mpc/h)³.
        left_out: How many points each cut removes.
        numbers: For each of the errors, how many numbers are fitted.
        bias_evolution: The shift of a wide bin's σ8 from a drift of the bias, in σ, with our
            columns as "weighted" and with each of the usual weights.
        slope_pivot: The redshift at which `sigma8_slope` is uncorrelated with σ8, if it is free.
        loose: Any parameters that are too uncertain for a gain to be stated.
    """

    parameters: list[str]
    bins: str
    fkp_p0: float
    left_out: dict[str, int]
    numbers: NotRequired[dict[str, int]]
    bias_evolution: NotRequired[dict[str, float | None]]
    loose: NotRequired[list[str]]
    slope_pivot: NotRequired[float]


class RegionSummary(TypedDict):
    """A region of the sky.

    Attributes:
        name, area_deg2, share, patches: Its name, area, share of the lenses and number of patches.
        signal: Each statistic over the model, as [value, error].
    """

    name: str
    area_deg2: float
    share: float
    patches: int
    signal: dict[str, list[float | None]]


class LensBias(TypedDict):
    """The bias of each slice that has clustering within [scales].

    Attributes:
        z, assumed: The mean redshift of its signal, and the model's bias there.
        measured, error: The bias that its clustering gives, or None without a signal.
        p_value: The test of whether the two have one shape.
        sigma8_shift: If that is below 0.01, how far their difference raises a wide bin's σ8, in σ.
    """

    z: Vector
    assumed: Vector
    measured: list[float | None]
    error: list[float | None]
    p_value: float | None
    sigma8_shift: float | None


class RunResults(TypedDict):
    """What results.json holds.

    Attributes:
        format, catweights, weight_table, patches: The versions, the table's fingerprint, and the
            number of patches.
        verdict, health: The outcome of the check, and the findings about the data.
        accepted: The kinds of those findings, or "check", that were accepted.
        warnings: Those of every step so far, with the findings' messages.
        checks: By parameter, and then by statistic: "w_theta" and "gamma_t", or "w_p" and
            "delta_sigma". With several source bins, the lensing has names such as "gamma_t_s2" or
            "gamma_t_kids_s4".
        tolerance: The counting error that was allowed, in σ.
        counting: For each source bin and lensing term, the "slop" that was chosen and its measured
            "error" in σ. The compiled counter's terms end in "compiled".
        pair_counting: In how many "subsets" the random pairs were counted, and that "error".
        theta_edges_arcmin, r_edges_mpc_h, pi_edges_mpc_h: The edges of the bins.
        errors, errors_for: The forecast for each parameter with weights, and the fit that it is
            for.
        regions: One entry for each region.
        blinded: Whether the measured values carry a hidden shift.
        lens_bias: It is None if no slice has clustering within [scales].
    """

    format: int
    catweights: str
    weight_table: str
    verdict: Verdict
    health: list[Finding]
    accepted: NotRequired[list[str]]
    warnings: list[str]
    patches: int
    checks: dict[str, dict[str, Comparison]]
    tolerance: float
    counting: list[Counting]
    pair_counting: NotRequired[PairCounting | None]
    theta_edges_arcmin: NotRequired[Vector]
    r_edges_mpc_h: NotRequired[Vector]
    pi_edges_mpc_h: NotRequired[Vector]
    errors: dict[str, ForecastErrors]
    errors_for: ForecastFit | None
    regions: list[RegionSummary]
    blinded: bool
    lens_bias: NotRequired[LensBias | None]


class AnalysisFit(TypedDict, total=False):
    """One analysis's fit.

    Attributes:
        best, error, covariance: In the order of the fit's `parameters`.
        chi2, dof, p_value: Its goodness of fit.
        derived: "S8" = σ8 √(Ω_m / 0.3), as [best, error]. A fit of one statistic has no σ8, and
            in its place bσ8 as "bias_bin1_sigma8" and so on, or bσ8² as "bias_sigma8_squared".
        refused: If it could not be fitted, the reason. It then has no other key.
    """

    best: Vector
    error: Vector
    covariance: Matrix
    chi2: float
    dof: int
    p_value: float
    derived: dict[str, Vector]
    refused: str


class FitResults(TypedDict):
    """What fit.json holds.

    Attributes:
        format, parameters: The version, and the free parameters.
        result: The analysis that the next keys are from. It is "compressed", unless that was
            refused.
        best, error, covariance, chi2, dof, p_value, derived: As for `AnalysisFit`, but with the
            goodness of fit of `whole_vector`. A parameter with a prior and no compressed number
            keeps that prior here.
        whole_vector: The fit of all the data before compression. It shows what they say of the
            parameters that have priors.
        numbers: How many were fitted in each analysis.
        slice_pairs, notes: Whether the result uses the pairs between slices, and sentences on how
            or why not, and on any comparison whose covariance is another than the result's.
        slope_pivot: The redshift at which `sigma8_slope` is uncorrelated with σ8, if it is free.
        sigma8_interval: For a weak fit, the ends of σ8's "68" and "95" per cent intervals. One
            that ends at 0.02 or 10 is open on that side.
        analyses: The fits named "compressed", "uncompressed", which is the usual tomographic one,
            "weighted_wide" and "unweighted_wide".
        omitted: The shift of σ8, in σ, from each effect that is left out.
        statistics, data_covariance, sigma8_response, boost, model, priors, bias_z_pivot: The
            options and the model that were used.
        default_priors: The parameters whose priors the config did not give.
        error_from_priors: The part of the error on σ8, or else on the first parameter, that comes
            from each prior. The parts add in quadrature.
        fixed_omega_m: The value that Ω_m was held at, or None if it was free.
        bins_kept, left_out: Which bins the fit's own cuts keep, and how many points each of
            [scales] removes.
        partly_analytic: Whether source bins that fill few patches have the analytic covariance.
        analytic_comparisons: The analyses that have it because the patches are too few for them,
            while the result has the jackknife.
        blinded, health, accepted, warnings: Those of the run, with the fit's own.
        runs: For several runs, each one's [model] by name. The keys of `bins_kept` end in those
            names.
        bin_names, request: From `compress`: the file's names for its "lenses" and "sources", in the
            order in which they are counted, and a fingerprint of the inputs.
    """

    format: int
    parameters: list[str]
    best: Vector
    error: Vector
    covariance: Matrix
    chi2: float
    dof: int
    p_value: float
    derived: dict[str, Vector]
    analyses: dict[str, AnalysisFit]
    omitted: dict[str, float]
    data_covariance: str
    sigma8_response: str
    bias_z_pivot: float
    model: dict[str, bool | float | str | Vector]
    priors: dict[str, Vector]
    default_priors: list[str]
    error_from_priors: dict[str, float]
    fixed_omega_m: float | None
    accepted: list[str]
    bins_kept: dict[str, list[bool]]
    left_out: dict[str, int]
    partly_analytic: bool
    boost: bool
    blinded: bool
    bin_names: dict[str, list[str]]
    health: list[Finding]
    warnings: list[str]
    statistics: NotRequired[str]
    result: NotRequired[str]
    sigma8_interval: NotRequired[dict[str, Vector] | None]
    runs: NotRequired[dict[str, dict[str, bool | float | str | Vector]]]
    numbers: NotRequired[dict[str, int]]
    whole_vector: NotRequired[AnalysisFit]
    slice_pairs: NotRequired[bool]
    analytic_comparisons: NotRequired[list[str]]
    notes: NotRequired[list[str]]
    slope_pivot: NotRequired[float | None]
    request: NotRequired[str]


class Trial(TypedDict):
    """The fits to a forecast's realisations, with a value for each of `parameters`.

    Attributes:
        parameters, probes: What is free, and what is fitted: "gg", "gk" or "joint".
        analysis: "weighted", "uncompressed" or "wide", which has no weights.
        mean, std, truth: The fits' mean and scatter, and the true value.
        fisher, noiseless: The Fisher error, and the fit without noise.
    """

    parameters: list[str]
    probes: str
    analysis: str
    mean: Vector
    std: Vector
    fisher: Vector
    noiseless: Vector
    truth: Vector


class ForecastResults(TypedDict):
    """What forecast.json holds.

    Attributes:
        errors, errors_for, health, warnings: As for `RunResults`.
        measurement_fits: The fits of the planned measurement, with its cuts, priors and point mass.
        fits: Those of the paper's experiment in bands of ℓ. They keep to [scales] and `point_mass`,
            but hold any priors at their means. There are none for w_p and ΔΣ.
        systematics: In that experiment, a wide bin's effective biases and the paper's two remedies.
            It is None for w_p and ΔΣ.
        weights: The Fisher errors in bands over `ell_range`, without the planned bins, randoms or
            edges. They are for comparing recipes: quote `errors`.
        omitted: As for a fit of noiseless data. In bands of ℓ, these are the first-order shifts of
            the slices kept apart.
        format, config, realisations, seed: The version, and what was asked for.
    """

    format: int
    errors: dict[str, ForecastErrors]
    errors_for: ForecastFit | None
    fits: list[Trial]
    systematics: dict[str, Any] | None
    weights: dict[str, Any]
    omitted: dict[str, float]
    health: list[Finding]
    warnings: list[str]
    config: dict[str, Any]
    realisations: int
    seed: int
    measurement_fits: NotRequired[list[Trial]]


class Prediction(TypedDict):
    """What model.json holds. Values are means over each bin, with no integral constraint.

    Attributes:
        format, health: The version, and any placeholders that the model rests on.
        theta_edges_arcmin, w_theta, gamma_t: For angular statistics. `w_theta` is
            [slice][slice][bin], and `gamma_t` is [source bin][slice][bin].
        r_edges_mpc_h, pi_max, w_p, delta_sigma: For projected ones. `w_p` is [slice][bin], or None
            for photometric lenses, and `delta_sigma` is like `gamma_t`.
    """

    format: int
    health: list[Finding]
    theta_edges_arcmin: NotRequired[Vector]
    w_theta: NotRequired[list[Matrix]]
    gamma_t: NotRequired[list[Matrix]]
    r_edges_mpc_h: NotRequired[Vector]
    pi_max: NotRequired[float]
    w_p: NotRequired[Matrix | None]
    delta_sigma: NotRequired[list[Matrix]]
