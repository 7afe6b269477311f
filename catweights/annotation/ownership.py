"""Which columns of an earlier annotation provably hold our values, and so may be replaced.

There are two proofs, and both cover every row: the checksum that was stored with the column, or
working its values out again. The second serves rows that were cut or reordered.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from catweights.annotation.aliases import ENDING
from catweights.annotation.stamp import Earlier, checksum_after, checksum_cards
from catweights.annotation.values import Block
from catweights.base.arrays import Array
from catweights.tables.blocks import filled_pass
from catweights.tables.catalog import Catalog

Expected = Callable[[Block, int], Mapping[str, Array]]
"""Gives the right values of some columns, for successive blocks of so many rows."""
# Another machine may round the last digits differently.
_ROUNDING = 1e-13


def with_their_checksums(catalog: Catalog, earlier: Earlier) -> set[str]:
    """Return the earlier columns that are bit for bit as they were written."""
    names = _doubles(catalog, [name for name in earlier.columns if earlier.checksums[name]])
    sums = dict.fromkeys(names, 0)
    for block, _ in filled_pass(catalog, names) if names else ():
        sums = {name: checksum_after(block[name], sums[name]) for name in names}
    texts = (text for text, _ in checksum_cards([*sums.values()]).values())
    return {name for name, text in zip(sums, texts, strict=True) if text == earlier.checksums[name]}


def as_expected(
    catalog: Catalog, names: Sequence[str], inputs: Sequence[str], expected: Expected
) -> set[str]:
    """Return those of some columns that have the expected value in every row."""
    names = _doubles(catalog, names)
    for block, rows in filled_pass(catalog, [*names, *inputs]) if names else ():
        right = expected(block, rows)
        names = [
            name
            for name in names
            if np.allclose(block[name], right[name], _ROUNDING, _ROUNDING, equal_nan=True)
        ]
        if not names:
            break
    return {*names}


def is_spare_alias(catalog: Catalog, earlier: Earlier, name: str, has_checksum: bool) -> bool:
    """Return whether a column of --as is untouched, and is not all that is left of a user's."""
    displaced = {kept.upper() for kept in earlier.displaced}
    factors = [
        factor + ENDING if (factor + ENDING).upper() in displaced else factor
        for factor in earlier.aliases[name]
    ]
    if has_checksum:
        return all(factor in earlier.checksums or catalog.has(factor) for factor in factors)
    if not all(map(catalog.has, factors)):
        return False
    factors = [catalog.find(factor, "--as") for factor in factors]

    def product(block: Block, _: int) -> dict[str, Array]:
        return {name: np.prod([catalog.numbers(block[each], each) for each in factors], axis=0)}

    return bool(as_expected(catalog, [name], factors, product))


def _doubles(catalog: Catalog, names: Sequence[str]) -> list[str]:
    """Return the columns that have one float64 in each row, as ours have."""
    first = catalog.head(names, 1) if names else {}
    return [
        name
        for name in names
        if not first or (first[name].dtype.str[1:], first[name].ndim) == ("f8", 1)
    ]
