"""Annotated lenses or randoms in patches, with their totals and an audit of their columns."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from catweights.base.arrays import Array, bin_index, ratio
from catweights.base.errors import InputError
from catweights.base.streams import stream
from catweights.measure.patches import Patches, Sorter
from catweights.measure.sign_split import subsamples_of
from catweights.measure.sums import Totals
from catweights.survey.regions import Regions
from catweights.survey.samples import Rows, Sample
from catweights.weights.table import WeightTable

_COLUMN_TOLERANCE = 1e-5


@dataclass(frozen=True)
class LensSample:
    """Lenses or randoms, ready for counting.

    Attributes:
        patches: with the fields z, lot (uniform in [0, 1)), and each weight's signed column. If
            the table follows a local density, its factor on them is the field local.
        wrong_rows: for each weight, the rows whose column is not the table's, up to one scale.
    """

    patches: Patches
    totals: Totals
    wrong_rows: list[int]


def sort_sample(
    sample: Sample,
    table: WeightTable,
    centres: Array,
    file: Path | None,
    regions: Regions | None = None,
) -> LensSample:
    """Read an annotated sample into patches, which wait in the file if there is one.

    With `regions`, the sample is of randoms that are normalised in each.
    """
    for catalog in sample.catalogs():
        for name in table.columns:
            if not catalog.has(name):
                raise InputError(
                    f"{catalog.label} has no column {name}. Annotate it with this weight table."
                )

    def matters(rows: Rows) -> Array:
        # A weight outside the slices is a mistake, but a user's own measurement would count it.
        weighted = [rows[weight.catalog_column] != 0 for weight in table.weights]
        return np.asarray(np.any([sample.wanted(rows), *weighted], axis=0))

    values = {**sample.values, **{name: name for name in table.columns}}
    sorter, lots, pieces = Sorter(centres, file), stream("random splits"), []
    for number, rows in enumerate(replace(sample, values=values, wanted=matters).blocks()):
        fields = {name: rows[name] for name in ("ra", "dec", "weight")}
        if regions:
            fields["weight"] = rows["weight"] * regions.factors(rows)
        fields |= {"z": np.nan_to_num(rows["z"], nan=-1, posinf=-1, neginf=-1)}
        fields |= {"lot": lots.random(len(rows["z"]))}
        # The slices follow the local density too, so that factor goes with the survey weight.
        local = table.local.factor(rows["z"], rows["local_nbar"]) if table.local else 1
        fields["weight"] = fields["weight"] * local
        if table.local:
            fields["local"] = np.asarray(local)
        for weight in table.weights:
            sign = rows[weight.sign_column] if weight.sign_column else 1
            fields[weight.column] = rows[weight.catalog_column] * sign / local
            if weight.shared_column and weight.unused_slices:
                is_unused = np.isin(bin_index(table.z_edges, fields["z"]), weight.unused_slices)
                fields[weight.column][is_unused] = 0
        pieces.append(sorter.sort(number, fields)[0])
    return _tally(Patches.of(centres, pieces), table)


def _tally(patches: Patches, table: WeightTable) -> LensSample:
    subsamples, count = subsamples_of(table), len(patches.centres)
    shape = (count, len(table.z_edges) - 1)
    totals = Totals(
        {each: np.zeros(shape) for each in (None, *subsamples)},
        {each: np.zeros(shape) for each in (None, *subsamples)},
        {each: np.zeros(count) for each in subsamples},
    )
    sizes = np.zeros((2, len(table.weights)))
    for patch in range(count):
        rows = patches.load(patch)
        found, expected = _found_and_expected(rows, table)
        sizes += [abs(found).sum(axis=1), abs(expected).sum(axis=1)]
        bins = bin_index(table.z_edges, rows["z"]) + 1
        for each in (None, *subsamples):
            weight = rows["weight"] * (each.part(expected[each.index]) if each else 1)
            for sums, values in ((totals.by_table, weight), (totals.redshifts, weight * rows["z"])):
                sums[each][patch] = np.bincount(bins, values, len(table.z_edges))[1:]
        for each in subsamples:
            totals.by_column[each][patch] = rows["weight"] @ each.part(found[each.index])

    wrong = np.zeros(len(table.weights), int)
    for patch in range(count):
        found, expected = _found_and_expected(patches.load(patch), table)
        rescaled = found * np.where(sizes[1] > 0, ratio(sizes[1], sizes[0]), 1)[:, None]
        wrong += (abs(rescaled - expected) > _COLUMN_TOLERANCE * (1 + abs(expected))).sum(axis=1)
    return LensSample(patches, totals, wrong.tolist())


def _found_and_expected(rows: Rows, table: WeightTable) -> tuple[Array, Array]:
    found = [rows[weight.column] for weight in table.weights]
    shape = len(found), len(rows["z"])
    return np.reshape(found, shape), np.reshape(table.counted(rows["z"]), shape)
