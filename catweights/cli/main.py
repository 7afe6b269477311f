"""The entry point: it turns outcomes into exit statuses, also under MPI."""

import atexit
import gc
import os
import signal
import sys
import traceback

from catweights.base.errors import InputError
from catweights.base.parallel import SharedError, launched_communicator, ranks_with_the_same
from catweights.cli.commands import app
from catweights.cli.terminal import attach, say


def main() -> None:
    """Run the command line."""
    # The matrices here are small, and idle BLAS threads would take cores from TreeCorr and I/O.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # TreeCorr's threads meet after each of its many small counts. If they spin for as long as is
    # usual, a run on a busy machine takes six times as long.
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "3000")
    # Searching the libraries' objects for garbage, on import and on exit, costs half a second.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    # A batch system's time limit then unwinds like an error, which removes temporary files.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    world = comm = None
    try:
        world = launched_communicator()
        # In a task farm each rank has its own command, and must not leave it to rank 0.
        comm = ranks_with_the_same((sys.argv[1:], os.path.realpath(os.curdir)), world)
        attach(comm.rank if comm else 0)
        app(obj=comm, prog_name="catweights")
    except (InputError, OSError) as error:
        status = getattr(error, "exit_status", InputError.exit_status)
        everywhere = isinstance(error, SharedError)
        if not (everywhere and comm and comm.rank):
            say(f"error: {error}", to_errors=True)
        if world and comm and not everywhere:
            world.Abort(status)
        sys.exit(status)
    except Exception:
        if not world:
            raise
        # The other ranks would wait for this one for ever.
        say(f"error on rank {world.rank}:\n{traceback.format_exc()}", to_errors=True)
        world.Abort(1)
