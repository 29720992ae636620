import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist, pdist

from gpucluster.backend import select_backend
from gpucluster.data import as_table, open_rows
from gpucluster.solvers.clock import Clock
from gpucluster.solvers.starts import seeding
from gpucluster.solvers.starts.pools import sketched
from gpucluster.solvers.starts.seeding import kmeans_plus_plus, random_rows
from tests.backend.cuda.devices import simulation
from tests.backend.cuda.emulator import Emulator

RNG = np.random.default_rng(0)
MEANS = RNG.normal(size=(70, 6)) * 100
X = MEANS[np.arange(1100) % 70] + RNG.normal(size=(1100, 6))
WEIGHTS = RNG.integers(0, 3, len(X))


@pytest.fixture(params=["greedy", "pooled"])
def route(request, monkeypatch):
    if request.param == "pooled":
        monkeypatch.setattr(seeding, "FEWEST_POOLED", 1)
        monkeypatch.setattr(seeding, "LEAST_POOLED_WORK", 0)


def seeds(backend_name, sizes, seeder=kmeans_plus_plus, table=X, weights=WEIGHTS, **options):
    backend = select_backend(backend_name)
    rows = open_rows(as_table(table), weights, backend)
    centres = seeder(rows, np.array(sizes), np.random.default_rng(1), **options)
    return backend.download(centres.points)


@pytest.mark.parametrize("seeder", [kmeans_plus_plus, random_rows])
def test_a_start_does_not_depend_on_how_many_follow(route, backend_name, seeder):
    few, many = (seeds(backend_name, [9] * count, seeder) for count in (1, 3))
    assert_array_equal(few[0], many[0])
    assert not np.array_equal(many[0], many[1])


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_every_group_gets_one_row_that_has_weight(route, form):
    for points in seeds("cpu", [70, 70], table=form(X)):
        assert len(set(cdist(points, MEANS).argmin(axis=1))) == 70
        assert WEIGHTS[cdist(points, X).argmin(axis=1)].all()


@pytest.mark.parametrize(
    "options", [{}, {"cap": 50.0, "weights": None}, {"table": X[:33] * 0, "weights": None}]
)
def test_each_backend_draws_the_same_rows(route, backend_name, options):
    assert_array_equal(seeds(backend_name, [12, 5], **options), seeds("numpy", [12, 5], **options))


def test_with_no_time_left_the_rest_are_drawn_at_once(route):
    points = seeds("cpu", [70], clock=Clock(0))[0]
    assert cdist(points, X).min(axis=1).max() < 1e-9
    assert 30 < len(set(cdist(points, MEANS).argmin(axis=1))) < 70


def test_a_device_takes_two_launches_a_centre_with_no_wait_and_no_race():
    with simulation(emulator=Emulator(check="races")) as machine:
        rows = open_rows(X.astype(np.float32), WEIGHTS, select_backend("cupy"))
        traffic = machine.record()
        kmeans_plus_plus(rows, np.full(3, 8), np.random.default_rng(0))
    assert (traffic.launches, traffic.syncs) == (2 * 9, 0)


def test_a_sketch_keeps_distances_and_parts_the_widest_columns(backend_name):
    wide = RNG.normal(size=(40, 300))
    wide[:, [3, 131, 259]] *= 5
    backend = select_backend(backend_name)
    rows = open_rows(wide, None, backend)
    narrow = backend.download(sketched(rows.chunk, rows.summary.variance, RNG).block.X)
    assert narrow.shape == (40, 128)
    assert np.log(pdist(narrow) / pdist(wide)).std() < 0.07
    assert abs(np.log(pdist(narrow) / pdist(wide)).mean()) < 0.03
