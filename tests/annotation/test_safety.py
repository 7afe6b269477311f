"""Kills, failed writes, simultaneous runs and many files."""

import errno
import os
import resource
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from catweights import InputError, annotate
from catweights.base.files import atomic_output
from tests.helpers import command, leftovers

KILLED_PART_WAY = """
import os, sys
from catweights.annotation.fits import Extension
from catweights.cli import main

rebuild, calls = Extension.rebuild, []
def rebuild_then_die(*arguments):
    calls.append(1)
    if len(calls) == 55:
        os.kill(os.getpid(), int(os.environ["SIGNAL"]))
    return rebuild(*arguments)
Extension.rebuild = rebuild_then_die
main()
"""


def write_catalog(path, rows=50, seed=0):
    Table({"Z": np.random.default_rng(seed).uniform(0, 1, rows)}).write(path, overwrite=True)
    return path


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_writer_leaves_the_old_file_and_no_pile(table_file, tmp_path, number):
    path = write_catalog(tmp_path / "big.fits", 500_000)
    original = path.read_bytes()
    line = [sys.executable, "-c", KILLED_PART_WAY, "annotate", table_file, path, "--in-place"]
    for _ in range(2):
        assert subprocess.run(line, env=os.environ | {"SIGNAL": str(int(number))}).returncode
        assert path.read_bytes() == original
        assert len(leftovers(tmp_path)) == (number == signal.SIGKILL)
    annotate(table_file, path, in_place=True)
    assert leftovers(tmp_path) == [] and len(fits.getdata(path).names) == 3


@pytest.mark.parametrize("target", [["--in-place"], ["-o", "new.fits"], ["-o", "new.fits.gz"]])
def test_a_write_that_runs_out_of_space(table_file, tmp_path, target):
    path = write_catalog(tmp_path / "big.fits", 300_000)
    original = path.read_bytes()

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6))

    done = command("annotate", table_file, path, *target, preexec_fn=limit, cwd=tmp_path)
    assert done.returncode == 2 and "Could not write" in done.stderr
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == original


def test_a_failed_sync_keeps_the_old_file(table, tmp_path, monkeypatch):
    path = write_catalog(tmp_path / "a.fits")
    original = path.read_bytes()

    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(InputError, match="No space left"):
        annotate(table, path, in_place=True)
    assert path.read_bytes() == original and leftovers(tmp_path) == []


def test_an_input_edited_meanwhile_is_not_replaced(table, tmp_path, monkeypatch):
    from catweights.annotation.fits import Extension

    path, rebuild = write_catalog(tmp_path / "a.fits"), Extension.rebuild

    def edit_then_rebuild(*arguments):
        with path.open("ab") as stream:
            stream.write(b"edit")
        return rebuild(*arguments)

    monkeypatch.setattr(Extension, "rebuild", edit_then_rebuild)
    with pytest.raises(InputError, match="changed while"):
        annotate(table, path, in_place=True)
    assert path.read_bytes().endswith(b"edit")


def test_two_runs_at_once_leave_one_whole_file(table, tmp_path):
    path = write_catalog(tmp_path / "a.fits", 400_000)
    annotate(table, path, tmp_path / "expected.fits")
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda _: annotate(table, path, in_place=True), range(2)))
    assert path.read_bytes() == (tmp_path / "expected.fits").read_bytes()
    assert leftovers(tmp_path) == []


def test_the_slower_of_two_writers_does_not_replace_the_faster(tmp_path):
    path = tmp_path / "out"
    with (
        pytest.raises(InputError, match="already exists"),
        atomic_output(path, overwrite=False) as slow,
    ):
        slow.write(b"slow")
        with atomic_output(path, overwrite=False) as fast:
            fast.write(b"fast")
    assert path.read_bytes() == b"fast" and leftovers(tmp_path) == []


def test_in_place_follows_links_and_keeps_permissions(table, tmp_path):
    path, link = write_catalog(tmp_path / "real.fits.gz"), tmp_path / "link.fits"
    path.chmod(0o640)
    link.symlink_to(path.name)
    annotate(table, link, in_place=True)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o640
    assert path.read_bytes()[:2] == b"\x1f\x8b" and len(fits.getdata(path).names) == 3


def test_nothing_is_overwritten_unless_asked(table_file, tmp_path):
    path, other = write_catalog(tmp_path / "a.fits"), write_catalog(tmp_path / "b.fits", seed=1)
    (tmp_path / "alias.fits").symlink_to(path)
    before = path.read_bytes(), other.read_bytes(), table_file.read_bytes()
    with pytest.raises(InputError, match="already exists"):
        annotate(table_file, path, other)
    for target in (path, tmp_path, tmp_path / "alias.fits", table_file):
        with pytest.raises(InputError, match="also an input"):
            annotate(table_file, path, target, overwrite=True)
    assert (path.read_bytes(), other.read_bytes(), table_file.read_bytes()) == before


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_bad_file_spares_the_others_and_a_rerun_skips_them(table, tmp_path, jobs):
    folder = tmp_path / "in [1]"
    folder.mkdir()
    paths = [write_catalog(folder / f"random_{n}.fits", seed=n) for n in range(3)]
    paths[1].write_bytes(paths[1].read_bytes()[:5800])
    arguments = table, folder / "random_*.fits", tmp_path / "out"
    with pytest.raises(InputError, match=r"1 of 3 files failed(.|\n)*random_1\.fits is truncated"):
        annotate(*arguments, jobs=jobs)
    write_catalog(paths[1])
    assert [each.skipped for each in annotate(*arguments, jobs=jobs)] == [True, False, True]
    write_catalog(paths[0], seed=9)
    with pytest.raises(InputError, match=r"random_0\.fits already exists"):
        annotate(*arguments, jobs=jobs)


def test_an_in_place_rerun_skips_only_what_is_still_right(table, tmp_path):
    path = write_catalog(tmp_path / "a.fits")
    assert [annotate(table, path, in_place=True)[0].skipped for _ in range(2)] == [False, True]
    with fits.open(path, mode="update") as hdus:
        hdus[1].data["Z"] = 0.3
    with pytest.raises(InputError, match="--overwrite"):
        annotate(table, path, in_place=True)


def test_two_inputs_of_one_name_get_an_output_each(table, tmp_path):
    for field in ("north", "south"):
        (tmp_path / field).mkdir()
        write_catalog(tmp_path / field / "data.fits")
    done = annotate(table, tmp_path / "*/data.fits", tmp_path / "out", with_folder=True)
    assert [each.target.name for each in done] == ["north_data.fits", "south_data.fits"]


def test_rows_of_weight_zero_are_counted(table, tmp_path):
    Table({"Z": [0.3, 0.1, 5, np.nan]}).write(tmp_path / "a.fits")
    (summary,) = annotate(table, tmp_path / "a.fits", tmp_path / "b.fits")
    assert (summary.rows, summary.outside, summary.invalid) == (4, 2, 1)


def test_drawn_redshifts_are_seeded_and_follow_the_lenses(table, survey, tmp_path):
    Table({"RA": np.zeros(100_000)}).write(tmp_path / "randoms.fits")

    def drawn(name, seed):
        annotate(table, tmp_path / "randoms.fits", tmp_path / name, draw_z_seed=seed)
        return fits.getdata(tmp_path / name)

    rows = drawn("a.fits", 1)
    np.testing.assert_array_equal(rows, drawn("b.fits.gz", 1))
    assert rows["Z_DRAWN"][0] != drawn("c.fits", 2)["Z_DRAWN"][0]
    np.testing.assert_allclose(
        np.histogram(rows["Z_DRAWN"], survey.z_edges)[0] / 1e5, survey.shares, atol=0.006
    )
    np.testing.assert_array_equal(
        rows[table.columns[0]], table.evaluate(rows["Z_DRAWN"])[table.columns[0]]
    )
