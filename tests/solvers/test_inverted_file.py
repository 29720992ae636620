import numpy as np
import pytest
from sklearn.neighbors import NearestNeighbors

from gpucluster.backend import select_backend
from gpucluster.solvers import inverted_file
from tests.catalogue import blobs


@pytest.mark.slow_for("cupy")
@pytest.mark.parametrize(("n_probes", "least_recall"), [(3, 0.85), (48, 1)])
def test_recall_against_scikit_learn(backend_name, monkeypatch, n_probes, least_recall):
    monkeypatch.setattr(inverted_file, "EXACT_ROWS", 100)
    backend, X, rng = select_backend(backend_name), blobs(600, 4, 6)[0], np.random.default_rng(0)
    near = inverted_file.approximate_neighbours(backend, backend.upload(X), 5, rng, n_probes)
    near, exact = near.map(backend.download), NearestNeighbors().fit(X).kneighbors()[1]
    assert (near.positions[:, :, None] == exact[:, None]).any(axis=2).mean() >= least_recall
    squares, filled = ((X[near.positions] - X[:, None]) ** 2).sum(axis=2), near.squares < np.inf
    np.testing.assert_allclose(near.squares[filled], squares[filled])
