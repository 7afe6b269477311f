"""The helpers for arrays."""

import numpy as np
import pytest

from catweights.base.arrays import bin_index, remembered


def test_a_result_is_remembered_for_equal_arguments_alone():
    calls = []

    @remembered
    def scaled(values, factor):
        calls.append(factor)
        return values * factor

    values = np.zeros(4)
    assert scaled(values, 2) is scaled(values.copy(), 2) and calls == [2]
    # All of these have the same bytes.
    assert scaled(values.reshape(2, 2), 2).shape == (2, 2)
    assert scaled(values.astype(int), 2).dtype == int
    values += 1
    assert [scaled(values, factor)[0] for factor in range(20)] == list(range(20))


@pytest.mark.parametrize("bins", [1, 5, 23, 24, 200])
def test_few_and_many_edges_give_numpys_bins(bins):
    edges = np.linspace(0.2, 0.7, bins + 1)
    values = np.r_[edges, np.nextafter(edges, 0), edges.astype(np.float32), np.nan, np.inf, -np.inf]
    expected = np.digitize(values, edges) - 1
    np.testing.assert_array_equal(bin_index(edges, values), np.where(expected < bins, expected, -1))
