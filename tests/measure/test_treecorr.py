"""What we lean on in TreeCorr, and what we leave of it to a caller who uses it too."""

import logging
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import treecorr

import catweights
from catweights.config.sections import MeasureSettings
from catweights.measure.counting import treecorr_counter as trees
from catweights.measure.counting.treecorr_counter import Counter
from tests.helpers import small_config, small_survey, with_columns

ROWS = {"ra": np.arange(40.0) / 30, "dec": np.zeros(40)}
CHANGED = "TreeCorr builds its trees in another way: mend measure/counting/treecorr_counter.py"


def test_our_catalogues_attributes_hide_none_of_treecorrs():
    assert not {"levels", "built"} & set(dir(treecorr.Catalog(x=[0], y=[0]))), CHANGED


@pytest.mark.parametrize(
    ("carried", "getter"), [(0, "getNField"), (1, "getKField"), (2, "getZField")]
)
def test_pair_counts_still_take_their_trees_from_us(carried, getter):
    counter = Counter(MeasureSettings(), threads=1)
    tree = counter.tree(ROWS, np.ones(40), [np.ones(40)] * carried)
    counter.pairs(tree, tree, carried)
    assert list(tree.catalog.built) == [getter], CHANGED
    field = tree.catalog.built[getter]
    assert (field.min_top, field.max_top, field.min_size) == (3, 3, 0), CHANGED


def test_shear_counts_still_take_their_trees_from_us():
    sources = trees.make_tree(ROWS, np.ones(40), 2, g1=ROWS["ra"], g2=ROWS["ra"])
    Counter(MeasureSettings(), threads=1).shears(trees.make_tree(ROWS, np.ones(40)), sources)
    assert sources.catalog.built["getGField"].nTopLevelNodes == 4, CHANGED


def test_python_threads_never_touch_the_callers_thread_limit(monkeypatch):
    monkeypatch.setattr("treecorr.util.max_omp_threads", 3)

    def limits_seen(_):
        return {
            trees.make_tree(ROWS, np.ones(40)) and treecorr.util.max_omp_threads for _ in ROWS["ra"]
        }

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(2) as pool:
            assert set.union(*pool.map(limits_seen, range(20))) == {3}
    finally:
        sys.setswitchinterval(interval)


def test_a_measurement_leaves_the_callers_loggers_and_threads(caplog, tmp_path, monkeypatch):
    monkeypatch.setenv("CATWEIGHTS_CACHE", str(tmp_path / "cache"))
    table = catweights.compute_weights(small_config())
    loggers = [logging.getLogger(f"treecorr.{name}") for name in ("Catalog", "Corr2")]
    for logger in loggers:
        caplog.set_level(logging.DEBUG, logger.name)
        monkeypatch.setattr(logger, "handlers", [])
    with trees.restored_threads():
        threads = treecorr.set_omp_threads(3)
        catweights.measure_catalogs(small_config(), table, **with_columns(small_survey(), table))
        assert treecorr.get_omp_threads() == threads
    assert [(each.level, each.handlers) for each in loggers] == [(logging.DEBUG, [])] * 2
