"""Whether the compiled counter or TreeCorr counts a run's pairs."""

import importlib
from collections.abc import Sequence

from catweights.base.errors import import_extra
from catweights.base.messages import STEP, log
from catweights.base.parallel import Communicator
from catweights.config.values import MeasureChoices
from catweights.measure.counting.counter import Counter
from catweights.measure.counting.slop_choice import are_many, random_pairs, sources_per_lens
from catweights.measure.measurement import Metadata
from catweights.measure.patches import Sources

# TreeCorr walks its trees again for each bin in π, so it is slow at this many times fewer pairs.
# Both counters give the same pairs, whereas their shears differ within the tolerance.
_SOONER = 10


def require_counter(settings: MeasureChoices) -> None:
    """Refuse a counter that is not installed."""
    if settings.counter == "compiled":
        import_extra("numba", "fast", '[measure] counter = "compiled"')


def compiled_parts(
    counter: Counter, sources: Sequence[Sources], metadata: Metadata, mpi: Communicator
) -> tuple[bool, bool]:
    """Return whether to compile the galaxy pairs, and the shears. All ranks get the same answer."""
    settings = metadata.settings
    if settings.counter != "auto":
        return settings.counter == "compiled", settings.counter == "compiled"
    if counter.is_default or not settings.tolerance:
        return False, False
    pairs = random_pairs(counter, metadata)
    shears = sum(sources_per_lens(each, counter, metadata) for each in sources)
    # TreeCorr has counted a small survey before the kernels are first compiled.
    is_large = are_many(max(pairs, shears * metadata.randoms.rows))
    is_worth_it = (is_large or are_many(_SOONER * pairs)) and all(mpi.each(_has_numba))
    return is_worth_it, is_worth_it and is_large


def _has_numba() -> bool:
    try:
        importlib.import_module("numba")
    except ImportError:
        log.log(STEP, "The 'fast' extra would count these pairs several times sooner.")
        return False
    return True
