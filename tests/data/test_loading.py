"""Large rows on the host are read where they lie, if they are near the origin."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpucluster import KMeans
from gpucluster.backend import select_backend
from gpucluster.data import open_rows
from gpucluster.data.reading import Reading

X = np.random.default_rng(0).random((1000, 4), np.float32)


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr("gpucluster.data.loading.PIECE_VALUES", 400)


@pytest.mark.parametrize(
    ("data", "copied"),
    [
        pytest.param(X, False, id="near"),
        pytest.param(X + np.float32(3), True, id="far"),
        pytest.param(X * np.float32([1, 1, 1, 1e-3]) + np.float32(0.02), True, id="a far column"),
        pytest.param(np.asfortranarray(X), True, id="by columns"),
        pytest.param(X.astype(np.float16), True, id="half"),
    ],
)
def test_only_rows_that_need_it_are_copied(data, copied):
    rows = open_rows(data, None, select_backend("cpu"))
    held = rows.chunk.block.X
    assert np.shares_memory(held, data) != copied
    assert held.flags.writeable == copied
    assert_allclose(held + rows.offset, data, atol=1e-6)
    assert rows.chunk.reach == abs(held).max()


@pytest.mark.parametrize("shift", [0, 100])
def test_the_first_bad_value_is_named_whichever_thread_finds_it(shift):
    data = X + np.float32(shift)
    data[[450, 990], [2, 0]] = np.nan
    with pytest.raises(ValueError, match="NaN at row 450, column 2"):
        KMeans(2).fit(data)
    assert open_rows(data, None, select_backend("cpu"), reading=Reading(missing="use")).has_missing
