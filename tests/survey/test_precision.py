import numpy as np
import pytest

import catweights
from tests.helpers import small_config, small_survey, with_columns


@pytest.mark.parametrize("edges", [[0.35, 0.45, 0.55, 0.65], np.arange(2, 8) * 0.1])
@pytest.mark.parametrize("interpolation", ["step", "smooth"])
def test_redshifts_on_the_edges_fall_alike_in_float32_and_float64(edges, interpolation):
    lenses = {"z_edges": [*map(float, edges)], "nbar": None}
    config = small_config(lenses=lenses, weights={"interpolation": interpolation})
    for kind in ("f8", "f4"):
        catalogs = small_survey()
        del catalogs["sources"]
        for rows in catalogs.values():
            rows["Z"] = rows["Z"].round(2).astype(kind)
        table = catweights.compute_weights(config, lenses=catalogs["lenses"])
        z, measured = catalogs["lenses"]["Z"], with_columns(catalogs, table)
        sums = catweights.measure_catalogs(config, table, **measured).sums
        found = sums.totals["lenses"].by_table[None].sum(axis=0)
        hundredths, limits = np.round(100 * z), np.round(100 * np.array(edges))
        inside = (hundredths >= limits[0]) & (hundredths < limits[-1])
        assert np.array_equal(measured["lenses"]["WEIGHT_GK_SIGMA8"] != 0, inside)
        expected = np.histogram(hundredths + 0.5, limits, weights=catalogs["lenses"]["W"])[0]
        np.testing.assert_allclose(found, expected)
