"""The wall time and peak memory of a process."""

import os
import subprocess
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

CATWEIGHTS = (sys.executable, "-m", "catweights")
# A child starts with its parent's peak memory on record, so a small process launches it.
_LAUNCHER = """
import os, subprocess, sys, time
start = time.perf_counter()
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3))
sys.exit(os.waitstatus_to_exitcode(status) not in (0, 3))
"""


@dataclass(frozen=True, order=True)
class Cost:
    """What one process took."""

    seconds: float
    megabytes: float

    def cells(self, reference: "Cost") -> list[str]:
        """Return the time, its ratio to another's, and the memory."""
        ratio = self.seconds / reference.seconds
        return [f"{self.seconds:.2f}", f"{ratio:.2f}", f"{self.megabytes:.0f}"]


def timed(*line: object) -> Cost:
    """Run a command, once earlier writes have reached the disk."""
    os.sync()
    launch = [sys.executable, "-c", _LAUNCHER, *map(str, line)]
    return Cost(*map(float, subprocess.check_output(launch).split()))


def in_turns(lines: Mapping[str, Callable[[], Cost]], repeats: int) -> dict[str, Cost]:
    """Return each one's median cost. Taking turns spreads the machine's slow spells over all."""
    turns = [[cost() for cost in lines.values()] for _ in range(repeats)]
    by_line = zip(lines, zip(*turns, strict=True), strict=True)
    return {name: sorted(costs)[repeats // 2] for name, costs in by_line}


def version_in(checkout: Path) -> tuple[object, ...]:
    """Return the command of the catweights in another checkout."""
    return "env", f"PYTHONPATH={checkout}", sys.executable, "-P", "-m", "catweights"
