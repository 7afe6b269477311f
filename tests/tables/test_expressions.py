"""An expression means what numpy makes of it when it is spelt out in full, or it is refused."""

import operator

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from catweights import InputError
from catweights.tables.catalog import ArrayCatalog
from catweights.tables.expressions import Expression

FIRST_ID = 39_627_000_000_000_000
IDS = FIRST_ID + np.arange(6)
ROWS = {
    "Z": np.array([0.25, np.nan, 0.5, 0, -1, 3]),
    "N": np.array([0, 1, 2, 200, 4, 255], np.uint8),
    "VETO": np.array([0, 1, 0, 1, 1, 0], ">i2"),
    "GOOD": np.array([1, 1, 0, 0, 1, 1], bool),
    "ID": IDS,
    "UNSIGNED": np.uint64(2**63) + np.arange(6, dtype=np.uint64),
    "GAPPY": np.ma.masked_array(IDS, [1, 0, 0, 0, 0, 0]),
}


def evaluate(text):
    catalog = ArrayCatalog(ROWS, "rows")
    formula = Expression(text, catalog, "the key")
    return formula.numbers(catalog.read(formula.columns or ["Z"]), 6)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("~VETO", [1, 0, 1, 0, 0, 1]),
        ("~VETO & ~GOOD", [0, 0, 1, 0, 0, 0]),
        ("~VETO | (N > 4)", [1, 0, 1, 1, 0, 1]),
        ("~VETO & 4", [4] * 6),
        ("N & ~(1 | 4) == 0", [1, 1, 0, 0, 1, 0]),
        ("N & 4 == 0", [1, 1, 1, 1, 0, 0]),
        ("(N & VETO) == 0", [1, 0, 1, 1, 1, 1]),
        ("GOOD & (N == 0)", [1, 0, 0, 0, 0, 0]),
        ("ID % 2 == 0", [1, 0, 1, 0, 1, 0]),
        ("ID % 10 ** 3", range(6)),
        ("UNSIGNED % 4", [0, 1, 2, 3, 0, 1]),
        (f"UNSIGNED & {2**63} > 0", [1] * 6),
        (f"ID == {FIRST_ID + 1}", [0, 1, 0, 0, 0, 0]),
        ("ID > 3e16 and isfinite(ID)", [1] * 6),
        ("where(Z, 1, 2)", [1, 2, 1, 2, 1, 1]),
    ],
)
def test_flags_and_identifiers(text, expected):
    assert evaluate(text).tolist() == list(expected)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("~N", "flags of 0 or 1"),
        ("~N & GOOD", "flags of 0 or 1"),
        ("N & (Z > 0)", "last bit"),
        ("GOOD & N == 0", "bind tighter"),
        ("(GOOD & N == 0)", "bind tighter"),
        ("N > 1 | GOOD", "bind tighter"),
        ("(Z > 0) & N & 4 == 0", "bind tighter"),
        (f"ID - {FIRST_ID}", "lose digits"),
        ("ID / 1000 % 1", "lose digits"),
        ("where(GOOD, ID, 0) % 2", "lose digits"),
        ("ID == 39627 * 10 ** 12 + 1", "lose digits"),
        ("GAPPY % 2", "lose digits"),
        (f"GAPPY == {FIRST_ID + 1}", "lose digits"),
    ],
)
def test_what_would_mislead_is_refused(text, reason):
    with pytest.raises(InputError, match=f"the key.*{reason}"):
        evaluate(text)


# Each strategy gives a text with the values that numpy finds for it.
def leaves(*names):
    return st.sampled_from([(name, ROWS[name].astype(float)) for name in names])


def combined(forms, *operands):
    def combine(form, *parts):
        texts, values = zip(*parts, strict=True)
        with np.errstate(all="ignore"):
            return form.format(*texts), np.asarray(forms[form](*values), float)

    return st.builds(combine, st.sampled_from(sorted(forms)), *operands)


def is_true(values):
    return np.nan_to_num(values) != 0


BINARY = {
    "({} + {})": np.add,
    "({} - {})": np.subtract,
    "({} * {})": np.multiply,
    "({} / {})": np.divide,
    "({} % {})": np.mod,
    "minimum({}, {})": np.minimum,
    "({} and {})": lambda a, b: is_true(a) & is_true(b),
    "({} or {})": lambda a, b: is_true(a) | is_true(b),
}
UNARY = {
    "(-{})": np.negative,
    "abs({})": np.abs,
    "sqrt({})": np.sqrt,
    "isfinite({})": np.isfinite,
    "(not {})": lambda a: ~is_true(a),
}
COMPARED = {"({} < {})": operator.lt, "({} >= {})": operator.ge, "({} != {})": operator.ne}
JOINED = {"({} & {})": np.logical_and, "({} | {})": np.logical_or}
CHOSEN = {"where({}, {}, {})": lambda condition, a, b: np.where(is_true(condition), a, b)}
NUMBERS = st.recursive(
    leaves("Z", "N", "VETO", "GOOD") | st.integers(0, 300).map(lambda n: (str(n), np.full(6, n))),
    lambda inner: (
        combined(BINARY | COMPARED, inner, inner)
        | combined(UNARY, inner)
        | combined(CHOSEN, inner, inner, inner)
    ),
    max_leaves=6,
)
CONDITIONS = st.recursive(
    leaves("VETO", "GOOD") | combined(COMPARED, leaves("Z", "N"), NUMBERS),
    lambda inner: combined(JOINED, inner, inner) | combined({"~{}": np.logical_not}, inner),
    max_leaves=4,
)


@settings(max_examples=300)
@given(NUMBERS | CONDITIONS)
def test_any_expression_agrees_with_numpy(example):
    text, expected = example
    np.testing.assert_array_equal(evaluate(text), expected, text)
