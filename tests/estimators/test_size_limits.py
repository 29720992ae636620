"""`KMeans` with `min_size` and `max_size`."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

import gpucluster
from gpucluster import KMeans
from gpucluster.backend import select_backend
from gpucluster.data.intake import open_rows
from gpucluster.solvers.sizes import clusters as cluster_lists
from gpucluster.solvers.sizes.clusters import Clusters
from gpucluster.solvers.sizes.prices import Limits
from gpucluster.solvers.sizes.transport import transport

X = np.random.default_rng(0).exponential(size=(240, 2))


def least_cost(costs, least, most):
    """Solve the transportation problem as a linear program."""
    n, k = costs.shape
    rows, sizes = sparse.kron(sparse.eye(n), np.ones(k)), sparse.kron(np.ones(n), sparse.eye(k))
    bounds = np.repeat([most, -least], k)
    return linprog(costs.ravel(), sparse.vstack([sizes, -sizes]), bounds, rows, np.ones(n)).fun


def sizes_of(model):
    return np.bincount(model.labels_, minlength=model.n_clusters)


@pytest.mark.parametrize("seed", range(25))
def test_transport_finds_the_optimum_from_any_prices(seed):
    rng = np.random.default_rng(seed)
    k = int(rng.integers(2, 7))
    data, points = (
        rng.integers(4, size=(16, 2)) + seed % 2 * rng.random((16, 2)),
        4 * rng.random((k, 2)),
    )
    limits = Limits.of(rng.integers(16 // k + 1), rng.integers(-(-16 // k), 10), 16, k)
    costs, prices = cdist(data, points, "sqeuclidean"), rng.normal(size=k)
    rows = open_rows(data, None, select_backend("numpy"))
    clusters = Clusters(rows, (costs + prices).argmin(axis=1), k)
    transport(clusters, points, prices, limits)
    own = np.arange(16), clusters.labels()
    assert limits.least <= clusters.sizes.min() <= clusters.sizes.max() <= limits.most
    assert costs[own].sum() == pytest.approx(least_cost(costs, *limits))
    assert_allclose((costs + prices)[own], (costs + prices).min(axis=1), atol=1e-9)


@pytest.mark.slow_for("cupy-40", "cupy-None")
@pytest.mark.parametrize(("least", "most"), [(40, 40), (30, None), (None, 45)])
def test_labels_are_the_best_that_the_limits_allow(backend_name, least, most):
    model = KMeans(6, min_size=least, max_size=most, tol=0, backend=backend_name, random_state=0)
    labels, costs = model.fit_predict(X), cdist(X, model.cluster_centers_, "sqeuclidean")
    least, most = least or 1, most or len(X)
    assert least <= sizes_of(model).min() <= sizes_of(model).max() <= most
    assert model.inertia_ == pytest.approx(costs[np.arange(len(X)), labels].sum())
    assert model.inertia_ == pytest.approx(least_cost(costs, least, most))
    assert_allclose(model.cluster_centers_, [X[labels == j].mean(axis=0) for j in range(6)])


def test_new_rows_go_to_the_cheapest_centre_also_after_saving(tmp_path):
    model = KMeans(6, max_size=40, random_state=0).fit(X)
    gpucluster.save(model, tmp_path / "model")
    new = np.random.default_rng(1).exponential(size=(3000, 2))
    expected = (cdist(new, model.cluster_centers_, "sqeuclidean") + model.prices_).argmin(axis=1)
    assert_array_equal(gpucluster.load(tmp_path / "model").predict(new), expected)
    assert np.count_nonzero(model.predict(X) != model.labels_) < 6  # rows on the borders
    assert np.bincount(expected).max() < 0.25 * len(new)
    assert not hasattr(model.set_params(max_size=None).fit(X), "prices_")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("data", "options"),
    [
        pytest.param(np.ones((240, 2)), {}, id="one point"),
        pytest.param(X.round(), {}, id="ties"),
        pytest.param(X + 1e6 * (np.arange(240) < 7)[:, None], {}, id="far group"),
        pytest.param((1e-12 * X).astype(np.float32), {}, id="tiny"),
        pytest.param((1e12 * X).astype(np.float32), {}, id="huge"),
        pytest.param(X, {"max_iter": 1, "init": 1e3 + X[:6]}, id="bad start"),
        pytest.param(X, {"n_init": 3}, id="starts"),
        pytest.param(X, {"search_size": 100}, id="sample"),
        pytest.param(X, {"metric": "cosine"}, id="cosine"),
        pytest.param(np.where(X > 3, np.nan, X), {"missing": "use"}, id="missing"),
    ],
)
def test_sizes_hold_on_hard_input(data, options):
    model = KMeans(6, max_size=40, random_state=0, **options).fit(data)
    assert sizes_of(model).tolist() == [40] * 6
    rows = data / np.linalg.norm(data, axis=1, keepdims=True) if "metric" in options else data
    errors = rows.astype(float) - model.cluster_centers_[model.labels_]
    assert model.inertia_ == pytest.approx(np.nansum(errors**2), rel=1e-4, abs=0)


@pytest.mark.slow_for("dask")
@pytest.mark.parametrize("kind", ["sparse", "streamed", "dask"])
def test_rows_may_live_anywhere(kind, tmp_path, monkeypatch):
    model = KMeans(4, init=X[:4], max_size=60)
    expected = model.fit(X).labels_
    monkeypatch.setattr("gpucluster.data.local.CHUNK_VALUES", 200)
    monkeypatch.setattr(cluster_lists, "VISITED_VALUES", 100)
    np.save(tmp_path / "X.npy", X)
    data = {
        "sparse": sparse.csr_array(X),
        "streamed": np.load(tmp_path / "X.npy", mmap_mode="r"),
        "dask": da.from_array(X, chunks=(100, 2)),
    }[kind]
    assert_array_equal(model.fit_predict(data), expected)


def test_centres_move_to_the_groups_that_need_them():
    groups = np.repeat([0, 1, 2], [400, 100, 100])
    data = np.random.default_rng(0).normal(size=(600, 2)) + 100 * groups[:, None]
    model = KMeans(6, init=data[[0, 400, 401, 402, 500, 501]], max_size=100).fit(data)
    assert [len(set(model.labels_[groups == g])) for g in range(3)] == [4, 1, 1]
    assert model.inertia_ < 2 * len(data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_size": 41}, "6 clusters of min_size=41 need 246 rows, but X has 240.* to 40"),
        ({"max_size": 39}, "6 clusters of max_size=39 hold 234 rows, but X has 240.* to 40.* 7 "),
        ({"min_size": 30, "max_size": 20}, "min_size=30 is above max_size=20"),
    ],
)
def test_refuses_limits_that_cannot_be_met(options, message):
    with pytest.raises(ValueError, match=message):
        KMeans(6, **options).fit(X)


def test_refuses_weights_and_further_batches():
    model = KMeans(6, max_size=50, random_state=0)
    with pytest.raises(ValueError, match="count rows"):
        model.fit(X, sample_weight=np.linspace(1, 2, len(X)))
    with pytest.raises(ValueError, match="partial_fit cannot"):
        model.partial_fit(X).partial_fit(X)
