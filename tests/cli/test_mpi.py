"""Two real MPI ranks."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import catweights
from catweights.base.parallel import launched_communicator
from catweights.measure.measurement import to_images
from catweights.steps.folder import RunFolder
from tests.helpers import command, leftovers, write_survey

pytestmark = pytest.mark.usefixtures("without_figures")

TWO_RANKS = (Path(sys.executable).with_name("mpiexec"), "-n", "2")
FAILS_ON_RANK_1 = """
import builtins, os
from mpi4py import MPI
from catweights.cli import main
from catweights.measure.counting.treecorr_counter import Counter

def fail(*_):
    raise getattr(builtins, os.environ["FAILURE"])("the disk is on fire")
if MPI.COMM_WORLD.rank == 1:
    Counter.shears = fail
main()
"""


def test_a_single_slurm_task_needs_no_mpi(monkeypatch):
    monkeypatch.setenv("PMIX_RANK", "0")
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "1")
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", None)
    assert launched_communicator() is None
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    with pytest.raises(catweights.InputError, match="'mpi' extra"):
        launched_communicator()


def test_ranks_share_files_and_write_identical_ones(table_file, tmp_path):
    for index in range(3):
        Table({"Z": np.random.default_rng(index).random(99)}).write(tmp_path / f"in{index}.fits")
    catweights.annotate(table_file, tmp_path / "in*.fits", tmp_path / "serial")
    (tmp_path / "in3.fits").write_text("damaged")
    done = command(
        "annotate", table_file, "in*.fits", "-o", "ranks", launcher=TWO_RANKS, cwd=tmp_path
    )
    assert (done.returncode, done.stdout.count("99 rows"), done.stderr.count("in3.fits")) == (
        2,
        3,
        1,
    )
    for path in (tmp_path / "serial").iterdir():
        assert path.read_bytes() == (tmp_path / "ranks" / path.name).read_bytes()


def test_ranks_give_the_serial_measurement(tmp_path):
    config = write_survey(tmp_path, sources={"catalog": "part*.fits"})
    for index in range(3):
        Table.read(tmp_path / "sources_in.fits")[index::3].write(tmp_path / f"part{index}.fits")
    catweights.run(config, tmp_path / "serial")
    environment = os.environ | {"CATWEIGHTS_CACHE": str(tmp_path / "cache")}
    done = command("run", config, "-o", tmp_path / "ranks", launcher=TWO_RANKS, env=environment)
    assert (done.returncode, done.stdout.count("Passed")) == (0, 1) and "cached" not in done.stdout
    serial, ranks = (RunFolder(tmp_path / name).read_measurement() for name in ("serial", "ranks"))
    for name, sums in to_images(serial.sums).items():
        np.testing.assert_allclose(to_images(ranks.sums)[name], sums, rtol=1e-10, atol=1e-10)
    assert ranks.identity == serial.identity
    assert leftovers(tmp_path / "ranks") == []


@pytest.mark.parametrize("failure", ["OSError", "MemoryError"])
def test_a_failure_on_one_rank_ends_the_job_with_its_message(tmp_path, failure):
    line = [
        *TWO_RANKS,
        sys.executable,
        "-c",
        FAILS_ON_RANK_1,
        "run",
        write_survey(tmp_path),
        "-o",
        "out",
    ]
    environment = os.environ | {
        "CATWEIGHTS_CACHE": str(tmp_path / "cache"),
        "FAILURE": failure,
    }
    done = subprocess.run(
        line, capture_output=True, text=True, timeout=120, env=environment, cwd=tmp_path
    )
    assert done.returncode and "rank 1" in done.stderr and "the disk is on fire" in done.stderr
    assert not (tmp_path / "out/results.json").exists()


def test_ranks_with_different_commands_all_do_their_work(table_file, tmp_path):
    line = [TWO_RANKS[0]]
    for name, ranks in (("a", 1), ("b", 2)):
        Table({"Z": [0.3]}).write(tmp_path / f"{name}.fits")
        line += ["-n", str(ranks), sys.executable, "-m", "catweights", "annotate", table_file]
        line += [f"{name}.fits", "-o", f"{name}_out.fits", ":"]
    done = subprocess.run(line[:-1], capture_output=True, text=True, timeout=120, cwd=tmp_path)
    assert (done.returncode, done.stdout.count("1 rows")) == (0, 2)
    assert len(list(tmp_path.glob("*_out.fits"))) == 2


def test_ranks_that_share_a_communicator_must_share_the_job(table_file, tmp_path):
    script = "import catweights, sys; from mpi4py.MPI import COMM_WORLD as world\n"
    script += "catweights.annotate(sys.argv[1], 'a.fits', f'{world.rank}.fits', comm=world)"
    Table({"Z": [0.3]}).write(tmp_path / "a.fits")
    line = [*TWO_RANKS, sys.executable, "-c", script, table_file]
    done = subprocess.run(line, capture_output=True, text=True, timeout=120, cwd=tmp_path)
    assert done.returncode and "different work" in done.stderr
