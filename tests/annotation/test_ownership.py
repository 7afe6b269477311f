"""Annotating again replaces a column only if its values are still ours."""

import numpy as np
import pytest
from astropy.table import Table

import catweights
from tests.helpers import with_values

COLUMN = "WEIGHT_GG_SIGMA8"
NOISE = np.random.default_rng(0).uniform(0.5, 1, 3000)


@pytest.fixture
def again(table, tmp_path):
    """Annotates a file, lets a function edit it, and returns it before and after annotating it."""

    def do(edit, is_other_table=False, without_marks=False, **options):
        z = np.random.default_rng(1).uniform(0.1, 0.8, len(NOISE))
        Table({"Z": z, "FKP": NOISE}).write(tmp_path / "own.fits")
        catweights.annotate(table, tmp_path / "own.fits", tmp_path / "first.fits", **options)
        rows = Table.read(tmp_path / "first.fits")
        stale = ("CHECKSUM", "DATASUM", *["CATWD"] * without_marks)
        rows.meta = {key: each for key, each in rows.meta.items() if not key.startswith(stale)}
        (rows := edit(rows)).write(path := tmp_path / "edited.fits")
        other = with_values(table, [1, 2, 3, 2, 1], [1] * 5) if is_other_table else table
        catweights.annotate(other, path, in_place=True, overwrite=True)
        return rows, Table.read(path)

    return do


def changing(name, function):
    def edit(rows):
        rows[name] = function(rows)
        return rows

    return edit


@pytest.mark.parametrize("is_other_table", [False, True])
@pytest.mark.parametrize(
    ("function", "without_marks"),
    [
        (lambda rows: rows[COLUMN] * rows["FKP"], False),
        (lambda rows: rows[COLUMN] * rows["FKP"], True),
        (lambda rows: rows[COLUMN] / (1 + rows["Z"]), False),
        (lambda rows: rows[COLUMN] * (np.arange(len(rows)) < 2000), False),
        (lambda rows: np.where(np.arange(len(rows)) == 2999, 7, rows[COLUMN]), False),
        (lambda rows: rows[COLUMN] * (1 + 1e-9), False),
        (lambda rows: rows[COLUMN][::-1], False),
        (lambda rows: rows[COLUMN].astype("f4"), False),
    ],
)
def test_an_edited_weight_is_kept(again, caplog, function, without_marks, is_other_table):
    before, after = again(changing(COLUMN, function), is_other_table, without_marks)
    np.testing.assert_array_equal(after[f"{COLUMN}_EDITED"], before[COLUMN])
    assert len(after.colnames) == len(before.colnames) + 1 + (without_marks and is_other_table)
    assert f"kept as {COLUMN}_EDITED" in caplog.text


@pytest.mark.parametrize(
    ("edit", "without_marks", "is_other_table", "is_provable"),
    [
        (lambda rows: rows, False, True, True),
        (lambda rows: rows, True, False, True),
        (lambda rows: rows, True, True, False),
        (lambda rows: rows[::-3], False, False, True),
        (lambda rows: rows[::-3], False, True, False),
        (changing("Z", lambda rows: rows["Z"] * rows["FKP"]), False, True, True),
    ],
)
def test_our_own_values_are_replaced_only_if_that_can_be_proved(
    again, edit, without_marks, is_other_table, is_provable
):
    before, after = again(edit, is_other_table, without_marks)
    if is_provable:
        assert after.colnames == before.colnames
    else:
        np.testing.assert_array_equal(after[f"{COLUMN}_EDITED"], before[COLUMN])


def test_a_second_edit_is_kept_beside_the_first(again):
    def edit(rows):
        rows[f"{COLUMN}_EDITED"], rows[COLUMN] = 1.5, 2.5
        return rows

    after = again(edit)[1]
    assert (after[f"{COLUMN}_EDITED"][0], after[f"{COLUMN}_EDITED2"][0]) == (1.5, 2.5)


def test_a_users_values_under_an_alias_stay(again):
    def undo(rows):
        rows["FKP"] = rows["FKP_ORIGINAL"]
        del rows["FKP_ORIGINAL"]
        return rows

    np.testing.assert_array_equal(again(undo, write_as={"FKP": COLUMN})[1]["FKP"], NOISE)
