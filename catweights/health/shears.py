"""Whether shapes have the size and the sign of shears."""

from collections.abc import Mapping

import numpy as np
from scipy.special import stdtrit

from catweights.base.arrays import Array
from catweights.health.findings import Finding
from catweights.theory.description import SourceBin, known

_LARGEST_SHAPE_NOISE = 0.37
_LARGEST_M = 0.5
_SCATTER_RANGE = (0.75, 1.3)
_FALSE_ALARM = 0.002
# Neighbouring patches share structures, so this is ten times below the rate that is meant.
_PART_FALSE_ALARM = 1e-5
_LOW, _SIGNIFICANCE = 0.4, 3

Conventions = dict[str, tuple[float, float]]
"""γ_t over the model and its error, by the change to [sources] that was tried."""


def scale_findings(source: SourceBin, scatter: float, m: float) -> list[Finding]:
    """Compare the calibrated shapes' rms per component and their mean m with what can be."""
    if abs(m) > _LARGEST_M:
        message = (
            f"The multiplicative bias m of source {source.title} is {m:.3g}, far beyond any "
            f"survey's, so its shears are divided by {1 + m:.3g}. If that is 1 + m, give [sources] "
            "m less 1. A response goes into [sources] response."
        )
        return [Finding("shear_scale", message)]
    sigma_e = known(source.sigma_e)
    # Simulated shapes may have so little noise that cosmic shear adds to their scatter.
    most = np.hypot(sigma_e, 0.012 * source.nz.mean**0.8)
    if scatter > _LARGEST_SHAPE_NOISE:
        seen, usual = "more than galaxies' shears do (0.24 to 0.32)", min(sigma_e, 0.28)
    elif not _SCATTER_RANGE[0] * sigma_e <= scatter <= _SCATTER_RANGE[1] * most:
        seen, usual = f"but sigma_e is {sigma_e:.3g}", sigma_e
    else:
        return []
    message = (
        f"The calibrated shapes of source {source.title} scatter by {scatter:.3g} per "
        f"component, {seen}. If their scale is wrong, γ_t and σ8 are off by a factor of about "
        f"{scatter / usual:.2g}. Distortions need [sources] response = 2 (1 - rms_e²); check also "
        "m, and that sigma_e is per component."
    )
    return [Finding("shear_scale", message)]


def sign_findings(
    statistic: str,
    amplitude: float,
    error: float,
    patches: int,
    others: Conventions | None,
    survey: str,
    is_blinded: bool = False,
) -> list[Finding]:
    """Return a finding if the signal is low, which names a convention only if that gives it."""
    # One flipped component averages γ_t over the model to zero, and two reverse it.
    if not amplitude <= min(_LOW, 1 + stdtrit(patches - 1, _FALSE_ALARM) * error):
        return []
    size = "far below" if is_blinded else f"{amplitude:.2f} ± {error:.2f} times"
    message = f"{statistic} is {size} the model. "
    if others is None:
        message += "Run `catweights measure` again to have the other sign conventions tried."
        return [Finding("shear_sign", message)]
    # The first change reverses both components, which the full count already shows.
    reversal = next(iter(others))
    if error < others[reversal][1]:
        others = others | {reversal: (-amplitude, error)}
    clear = [each for each, (value, spread) in others.items() if value > _SIGNIFICANCE * spread]
    change = max(clear or others, key=lambda each: others[each][0])
    best, its_error = others[change]
    gives = "a clear signal" if is_blinded else f"{best:.2f} ± {its_error:.2f}"
    if best > max(_LOW, _SIGNIFICANCE * its_error, amplitude + np.hypot(error, its_error)):
        section = f"the [[sources]] of {survey}" if survey else "[sources]"
        message += (
            f"e1 and e2 seem to have the wrong signs or order, since a recount with others gives "
            f"{gives}. In {section}, {change}."
        )
    else:
        detail = "" if is_blinded else f"; the best is {gives}"
        message += (
            "The signal is low. In a recount with e1 and e2 flipped or swapped in every way, none "
            f"gives a significant one{detail}. Check the lenses' "
            "bias, the source n(z), the calibration, and that the positions belong to their rows."
        )
    return [Finding("shear_sign", message)]


def part_findings(parts: Mapping[str, Array], signal: Array, model: Array) -> list[Finding]:
    """Return a finding if one part of the shapes lacks the signal that the others have.

    Args:
        parts: which patches each holds, (patches,), by the words that say where it is.
        signal, model: each patch's part in the measured lensing and in the model's, (patches,).
            The variance of the first is taken to be proportional to the second.
    """
    is_used, lowest = model > 0, []
    for place, is_inside in parts.items():
        sides = np.array([is_inside & is_used, ~is_inside & is_used])
        if not sides.any(axis=1).all() or (freedom := is_used.sum() - 2) < 3:
            continue
        sizes = sides @ model
        amplitudes = sides @ signal / sizes
        squares = (signal - amplitudes @ sides * model) ** 2
        pooled = np.sum(squares[is_used] / model[is_used]) / freedom
        # A shallow file is noisier than the rest, so neither side counts for more than it shows.
        error = np.sqrt(np.maximum(pooled / sizes, sides @ squares / sizes**2).sum())
        (inside, outside), needed = amplitudes, -stdtrit(freedom, _PART_FALSE_ALARM / len(parts))
        if outside > 0 and inside < _LOW * outside and outside - inside > needed * error:
            lowest.append(((inside - outside) / error, place, inside / outside))
    if not lowest:
        return []
    # A file and its field can be the same patches, and the file comes first.
    pull, place, share = min(lowest, key=lambda part: part[0])
    message = (
        f"The lensing of the shapes {place} is {share:.1f} times that of the others, which is "
        f"{-pull:.0f}σ from them. Their e1 and e2 may have other signs or another order, which "
        "lowers σ8. Give all the shapes one convention, or give those a [[sources]] of their own."
    )
    return [Finding("shear_varies", message)]


def cross_finding(name: str, p_value: float) -> Finding:
    """Word a failed γ_× null test."""
    message = (
        f"{name}: the null test γ_× fails (p = {p_value:.1g}), so γ_t may be off by as much. Check "
        "that [sources] e1 and e2 are not swapped or rotated, and look for shear systematics."
    )
    return Finding("shear_sign", message)
