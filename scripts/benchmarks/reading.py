"""Reading and examining many shapes, on one rank and on two."""

import sys
import tempfile
import time
from pathlib import Path

import catweights
from catweights.base.parallel import Communicator, Workers, launched_communicator
from catweights.measure.measuring import load_catalogs
from catweights.survey.inputs import Inputs
from catweights.weights.provenance import provenance_of

folder, mpi = Path(sys.argv[1]), Communicator(launched_communicator())
table = catweights.read_weights(folder / "weights.fits")
inputs = Inputs(
    catweights.load_config(folder / "survey.toml"),
    folder / "run/lenses.fits",
    folder / "run/randoms.fits",
)
mpi.first(inputs.check_randoms)
with tempfile.TemporaryDirectory(dir=folder) as temporary:
    scratch, workers = mpi.first(lambda: Path(temporary)), Workers.of(mpi, None)
    start = time.perf_counter()
    load_catalogs(inputs, table, provenance_of(table).survey, scratch, workers)
    mpi.first(lambda: print(time.perf_counter() - start))
