import numpy as np
import polars as pl
import pytest

from gpucluster.report.tally import Typical


@pytest.mark.parametrize("n", [0, 2, 30, 3000])
def test_typical_rows_are_the_first_of_a_full_sort(n):
    rng = np.random.default_rng(n)
    labels = rng.integers(-1, 6, n)
    holes = rng.integers(3, size=n) * (labels > 1) + (labels == 5)
    squares = rng.integers(500, size=n)  # with ties
    ranked = sorted(range(n), key=lambda row: (holes[row], squares[row]))
    expected = [row for own in range(6) for row in [r for r in ranked if labels[r] == own][:3]]
    distances = np.column_stack([holes, squares]).astype(float)
    assert Typical(labels, distances, np.arange(n), pl.DataFrame()).best().rows.tolist() == expected
