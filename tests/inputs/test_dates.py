import numpy as np
import pytest

from sunjax.inputs.dates import as_dates


@pytest.mark.parametrize("integer", [np.int8, np.uint8])
def test_times_of_eight_bits_are_plain_numbers(integer):
    times = np.arange(1, 100, dtype=integer)
    assert as_dates("times", times) is times
