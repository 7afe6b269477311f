"""Arithmetic and selections over columns. Expressions are parsed, and never run as code."""

import ast
import operator
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np

from catweights.base import limits
from catweights.base.arrays import Array
from catweights.base.messages import InputError
from catweights.tables.catalog import Catalog, spelt_out

Block = Mapping[str, Array]
_Term = Callable[[Block], Any]

# float64 holds every whole number up to this one, and identifiers may have 64 bits.
_EXACT, _LARGEST_WHOLE = 2**53, 2.0**64
_INEXACT = (
    "whole numbers above 2**53, such as identifiers, would lose digits in it. They can only be "
    "compared with other whole numbers, or used with &, | and % by a number"
)
_ARITHMETIC = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
_COMPARISONS = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    "abs": (np.abs, 1),
    "sqrt": (np.sqrt, 1),
    "exp": (np.exp, 1),
    "log": (np.log, 1),
    "log10": (np.log10, 1),
    "minimum": (np.minimum, 2),
    "maximum": (np.maximum, 2),
}
_ALLOWED = (
    "Use columns, numbers, + - * / **, comparisons, and, or, not, and "
    f"{', '.join(_FUNCTIONS)}, isfinite, where."
)


class _AmbiguousValues(Exception):
    """Some values for which an expression would not mean what it seems to."""


class Expression:
    """An expression bound to a catalogue's columns.

    Attributes:
        columns: the exact names of the columns that it reads.
    """

    def __init__(self, text: str, catalog: Catalog, key: str) -> None:
        self.columns: list[str] = []
        self._text, self._catalog, self._key = text, catalog, key
        self._source = _one_line(text).encode(errors="replace")
        if len(text) > limits.EXPRESSION_CHARACTERS:
            raise self._refusal(f"it is over {limits.EXPRESSION_CHARACTERS} characters long")
        try:
            # A column's own name wins, so that one such as "e-1" needs no quoting.
            is_name = catalog.has(text) and not text.isdigit()
            self._term = self._column(text) if is_name else self._compile(_parse(text))
        except (SyntaxError, UnicodeError, RecursionError, MemoryError, OverflowError):
            raise self._refusal("it does not parse") from None

    def numbers(self, block: Block, rows: int) -> Array:
        """Evaluate it as float64 numbers: (rows,)."""
        return self._catalog.numbers(self.evaluate(block, rows), self._text)

    def holds(self, block: Block, rows: int) -> Array:
        """Evaluate it as a selection: true where it is neither zero nor undefined."""
        return _truth(self.numbers(block, rows))

    def evaluate(self, block: Block, rows: int) -> Array:
        """Evaluate it, to numbers or to text: (rows,)."""
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self._term(block))
        except _AmbiguousValues as error:
            raise self._refusal(str(error), "") from None
        except (TypeError, ValueError, IndexError, OverflowError, RecursionError) as error:
            raise self._refusal(f"its parts do not fit together ({error})") from None
        return np.broadcast_to(values, rows) if values.ndim == 0 else values

    def _column(self, name: str) -> _Term:
        exact = self._catalog.find(name, self._key)
        self.columns.append(exact)
        return lambda block: block[exact]

    def _apply(self, function: Callable[..., Any], *nodes: ast.expr) -> _Term:
        terms = [self._compile(node) for node in nodes]
        return lambda block: function(*(term(block) for term in terms))

    def _compile(self, node: ast.expr) -> _Term:
        match node:
            case ast.Constant(value=int() | float() | str() as value):
                return lambda _: value
            case ast.Name(id=name) | ast.Call(ast.Name("col"), [ast.Constant(str(name))], []):
                return self._column(name)
            case ast.Subscript(value=vector, slice=ast.Constant(int(index))):
                return self._apply(lambda values: values[:, index], vector)
            case ast.Call(ast.Name("where"), [_, _, _] as args, []):
                return self._apply(_where, *args)
            case ast.Call(ast.Name("isfinite"), [operand], []):
                return self._apply(lambda value: np.isfinite(np.asarray(value, float)), operand)
            case ast.Call(ast.Name(name), args, []) if name in _FUNCTIONS:
                function, arguments = _FUNCTIONS[name]
                if len(args) == arguments:
                    return self._apply(_on_floats(function), *args)
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return self._apply(_on_floats(_ARITHMETIC[type(op)]), left, right)
            case ast.BinOp(left, ast.Mod(), right):
                return self._apply(_remainder, left, right)
            case ast.BinOp(left, ast.BitAnd(), right):
                return self._and(left, right)
            case ast.BinOp(left, ast.BitOr(), right):
                return self._apply(lambda a, b: np.bitwise_or(*_bits(a, b)), left, right)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as op, operand):
                sign = -1 if isinstance(op, ast.USub) else 1
                return self._apply(lambda value: _signed(value, sign), operand)
            case ast.UnaryOp(ast.Not(), operand):
                return self._apply(lambda value: ~_truth(value), operand)
            case ast.UnaryOp(ast.Invert(), operand):
                return self._apply(_inverted if _columns_of(operand) else _flipped, operand)
            case ast.BoolOp(op, parts):
                join = np.logical_and if isinstance(op, ast.And) else np.logical_or
                return self._apply(lambda *values: reduce(join, map(_truth, values)), *parts)
            case ast.Compare(left, ops, rest) if all(type(op) in _COMPARISONS for op in ops):
                return self._chain(ops, [left, *rest])
        raise self._refusal(f"{ast.unparse(node)!r} is not allowed")

    def _and(self, *operands: ast.expr) -> _Term:
        """Beside a plain number, as in ~FLAGS & 4, ~ flips bits. Elsewhere it means `not`."""
        picks_bits = not all(map(_columns_of, operands))
        left, right = (
            self._apply(_flipped, node.operand)
            if picks_bits and isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert)
            else self._compile(node)
            for node in operands
        )
        return lambda block: _both(left(block), right(block))

    def _pieces(self, node: ast.expr) -> Iterator[ast.expr]:
        """Yield what lies between the & and | of a node that no parentheses enclose."""
        before, after = self._source[: node.col_offset], self._source[node.end_col_offset :]
        is_enclosed = before.rstrip().endswith(b"(") and after.lstrip().startswith(b")")
        match node:
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr(), right) if not is_enclosed:
                yield from self._pieces(left)
                yield from self._pieces(right)
            case _:
                yield node

    def _chain(self, ops: list[ast.cmpop], operands: list[ast.expr]) -> _Term:
        # FLAGS & 4 == 0 can mean only one thing, but GOOD & ZWARN == 0 does not mean what it says.
        pieces = [piece for operand in operands for piece in self._pieces(operand)]
        if len(pieces) > len(operands) and sum(bool(_columns_of(piece)) for piece in pieces) > 1:
            raise self._refusal(
                "& and | bind tighter than comparisons. Write `and` or `or`, or add parentheses", ""
            )

        def compare(*values: Any) -> Any:
            if len(set(map(_is_text, values))) > 1:
                raise TypeError("it compares text with a number")
            values = tuple(as_text(value) if _is_text(value) else value for value in values)
            steps = list(zip(ops, values, values[1:], strict=False))
            for _, left, right in steps:
                _require_exact_comparison(left, right)
            return reduce(np.logical_and, [_COMPARISONS[type(op)](a, b) for op, a, b in steps])

        return self._apply(compare, *operands)

    def _refusal(self, reason: str, advice: str = _ALLOWED) -> InputError:
        start = f"{self._key} = {self._text[:80]!r} cannot be used on {self._catalog.label}"
        return InputError(f"{start}: {reason}. {advice}".rstrip())


def column_names(text: str) -> list[str]:
    """Return the columns that an expression names, or the text itself if it does not parse."""
    with suppress(SyntaxError, UnicodeError, RecursionError, MemoryError, OverflowError):
        return _columns_of(_parse(text))
    return [text]


def first_column(text: str) -> str:
    """Return a column that an expression needs, which tells its table from others in a file."""
    return next(iter(column_names(text)), text)


def has_columns(catalog: Catalog, text: str) -> bool:
    """Return whether an expression can be used on a catalogue."""
    try:
        Expression(text, catalog, "")
    except InputError:
        return False
    return True


def _one_line(text: str) -> str:
    return text.replace("\n", " ").replace("\r", " ").replace("\0", "?").strip()


def _parse(text: str) -> ast.expr:
    return ast.parse(_one_line(text), mode="eval").body


def _floats(value: Any) -> Array:
    """Return float64, in which small integer columns cannot wrap around."""
    values = np.asarray(value)
    if values.dtype.kind in "iu" and np.any((values > _EXACT) | (values < -_EXACT)):
        raise _AmbiguousValues(_INEXACT)
    return values.astype(float, copy=False)


def _on_floats(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: function(*map(_floats, values))


def _remainder(value: Any, divisor: Any) -> Any:
    """Return value % divisor, which is exact for identifiers of 64 bits and a whole divisor."""
    values = np.asarray(value)
    is_whole = np.ndim(divisor) == 0 and 0 < divisor <= _EXACT and divisor % 1 == 0
    if is_whole and values.dtype.kind in "iu" and values.itemsize == 8:
        return (values % int(divisor)).astype(float)
    values = _floats(values)
    if _may_be_rounded(values).any():
        raise _AmbiguousValues(_INEXACT)
    return np.mod(values, _floats(divisor))


def _may_be_rounded(values: Array) -> Array:
    """Return which floats could be identifiers, as those of a column with gaps become."""
    sizes = np.abs(values, dtype=float)
    return np.asarray((sizes >= _EXACT) & (sizes <= _LARGEST_WHOLE))


def _require_exact_comparison(left: Any, right: Any) -> None:
    """Rounding can decide a comparison only if it leaves the two sides equal."""
    if "f" in (np.asarray(left).dtype.kind, np.asarray(right).dtype.kind):
        smaller = min(left, right, key=np.size)
        is_long = _may_be_rounded(np.asarray(smaller, float))
        if is_long.any() and np.any(is_long & (left == right)):
            raise _AmbiguousValues(_INEXACT)


def _is_text(value: Any) -> bool:
    return np.asarray(value).dtype.kind == "U"


def as_text(value: Any) -> Array:
    """Return text as it was meant, or numbers in their shortest spelling."""
    distinct, index = np.unique(value, return_inverse=True)
    spell = spelt_out if _is_text(value) else "{:.15g}".format
    return np.array([*map(spell, distinct.tolist())], str)[index].reshape(np.shape(value))


def _where(condition: Any, *choices: Any) -> Any:
    convert = as_text if any(map(_is_text, choices)) else _floats
    return np.where(_truth(condition), *map(convert, choices))


def _signed(value: Any, sign: int) -> Any:
    # A literal stays a Python number, so that it compares in the column's own precision.
    return sign * (value if isinstance(value, int | float) else _floats(value))


def _truth(value: Any) -> Array:
    numbers = np.asarray(value, float)
    return np.asarray((numbers != 0) & ~np.isnan(numbers))


def _bits(*operands: Any) -> list[Array]:
    """Return some operands in one type: logical if all are, and else whole numbers of 64 bits."""
    arrays = [np.asarray(operand) for operand in operands]
    for values in arrays:
        if values.dtype.kind == "f" and not np.all((values % 1 == 0) & (abs(values) < _EXACT)):
            raise TypeError("&, | and ~ need whole numbers, with none undefined")
    if all(values.dtype == bool for values in arrays):
        return arrays
    is_unsigned = any(values.dtype.kind == "u" and values.itemsize == 8 for values in arrays)
    return [values.astype(np.int64).astype("u8" if is_unsigned else "i8") for values in arrays]


def _is_flag(values: Array) -> bool:
    return values.dtype == bool or bool(np.all((values == 0) | (values == 1)))


def _both(left: Any, right: Any) -> Any:
    bits = _bits(left, right)
    if bool in (np.asarray(left).dtype, np.asarray(right).dtype) and not all(map(_is_flag, bits)):
        raise _AmbiguousValues(
            "& of a condition and a number would test its last bit alone. Write `and`"
        )
    return np.bitwise_and(*bits)


def _flipped(value: Any) -> Any:
    """Return ~ as it is beside a plain number, with every bit flipped."""
    return ~_bits(value)[0]


def _inverted(value: Any) -> Any:
    """Return ~ as it is for a condition or a flag, where it means `not`."""
    (values,) = _bits(value)
    if not _is_flag(values):
        raise _AmbiguousValues(
            "~ is for conditions and for flags of 0 or 1. Write `not FLAGS` for the rows where it "
            "is 0, or pick bits as in FLAGS & 4 == 0"
        )
    return values == 0


def _columns_of(tree: ast.expr) -> list[str]:
    names = []
    for node in ast.walk(tree):
        match node:
            case ast.Call(ast.Name("col"), [ast.Constant(str(name))]):
                names.append(name)
            case ast.Name(id=name) if name not in (*_FUNCTIONS, "isfinite", "where", "col"):
                names.append(name)
    return names
