"""Findings for the values that `init` had to invent."""

from collections.abc import Iterable

from catweights.health.findings import Finding

BIAS = "[lenses] bias"
_STAKES = {
    BIAS: "σ8 fitted at a fixed bias is wrong by the same factor",
    "[lenses] weight": "Without the survey's completeness weights, w(θ) can be off by several σ",
    "[lenses] z": "It is named like a photometric redshift. Taken as exact, it can raise σ8 by 20%",
    "[sources] z0": "σ8 is only as good as the source n(z), and can be off by tens of per cent",
    "[sources] nz_bin": "With another bin's n(z), σ8 can be off by tens of per cent",
    "[sources] preset": "Another release's calibration moves σ8 by a few per cent",
    "[sources] response": "Distortions taken for shears raise σ8 by over half",
}
_MENDS = {"[sources] z0": "nz = FILE in its place", "[lenses] z": "z_error or true_nz"}


def placeholder_findings(entries: Iterable[str], with_bias: bool = False) -> list[Finding]:
    """Return a finding for each entry such as "[sources] z0 = 0.33".

    The bias is left out unless asked for, since it matters only to a fit that holds it fixed.
    """
    findings = []
    for entry in entries:
        key = entry.partition(" = ")[0]
        stake = _STAKES.get(key, "The weights and the forecast depend on it")
        mend = _MENDS.get(key, "the survey's own value")
        if with_bias or key != BIAS:
            message = (
                f"{entry} is still a placeholder from `catweights init`. {stake}. Give {mend}, "
                "or if it is right, remove it from that section's `placeholders`."
            )
            findings.append(Finding("placeholder", message))
    return findings
