"""How often sound mocks get a finding, if they have all that the findings look at.

Each has two separate fields of uneven completeness, a local density, and three files of shapes.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

import catweights
from catweights.mock.catalogs import Columns
from catweights.mock.settings import MockSettings
from scripts.validation.mocks import Catalogs, config_of, fields_of


def analyse_sky(settings: MockSettings, sky_number: int, mocks: int) -> list[list[str]]:
    """Return the kinds of finding in each of some mocks, which are pairs of one sky's fields."""
    fields = list(fields_of(settings, sky_number, 2 * mocks))
    return [_kinds(settings, *pair) for pair in zip(fields[::2], fields[1::2], strict=True)]


def _kinds(settings: MockSettings, first: Catalogs, second: Catalogs) -> list[str]:
    is_north = first["shapes"]["DEC"] > np.median(first["shapes"]["DEC"])
    halves = [_rows(first["shapes"], half) for half in (is_north, ~is_north)]
    lenses = {"local_nbar": "NX", "region_by_field": True, "nbar": None}
    changes = {"survey": {"area_deg2": None}, "measure": {"counter": "compiled", "bins": 3}}
    with config_of(settings, lenses=lenses, **changes) as config:
        tracers = {name: [first[name], second[name]] for name in ("lenses", "randoms")}
        table = catweights.compute_weights(config, **tracers)
        weighted = {
            name: [rows | table.evaluate(rows["Z"], rows["NX"]) for rows in parts]
            for name, parts in tracers.items()
        }
        shapes = [*halves, second["shapes"]]
        measurement = catweights.measure_catalogs(config, table, sources=shapes, **weighted)
    findings = catweights.check_measurement(measurement)["health"]
    return sorted({finding["kind"] for finding in findings})


def _rows(columns: Columns, keep: np.ndarray) -> Columns:
    return {name: values[keep] for name, values in columns.items()}


def summary(_: MockSettings, outcomes: Sequence[list[str]]) -> str:
    """Return how many mocks had a finding, and of which kinds."""
    kinds = Counter(kind for outcome in outcomes for kind in outcome)
    return f"With a finding: {sum(map(bool, outcomes))} of {len(outcomes)}, {dict(kinds)}."
