"""The helpers for arrays."""

import numpy as np

from catweights.base.arrays import remembered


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
