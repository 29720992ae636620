"""What ``backend="auto"`` means for a job of each size."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpucluster import GaussianMixture, KMeans
from gpucluster.backend import choice
from gpucluster.backend.choice import backend_for_size
from gpucluster.estimators.bases.estimator import SEARCH_VISITS, backend_name_for, solver_visits
from tests.backend.cuda.devices import simulation
from tests.catalogue import blobs


@pytest.fixture(autouse=True)
def no_backend_variable(monkeypatch):
    monkeypatch.delenv("GPUCLUSTER_BACKEND", raising=False)


@pytest.mark.parametrize(
    ("n_rows", "n_features", "visits", "name"),
    [
        (342, 5, SEARCH_VISITS, "numpy"),
        (1000, 2, SEARCH_VISITS, "cpu"),
        (5000, 8, SEARCH_VISITS, "cpu"),
        (20_000, 8, SEARCH_VISITS, "cupy"),
        (1000, 4, solver_visits(3, 1), "numpy"),
        (1000, 4, solver_visits(3, 1000), "cpu"),
        (100_000, 8, solver_visits(8, 1), "cpu"),
        (100_000, 768, solver_visits(8, 1), "cupy"),
    ],
)
def test_the_rule(n_rows, n_features, visits, name):
    assert backend_for_size(n_rows, n_features, visits) == name


@pytest.mark.slow
def test_a_small_job_loads_neither_the_compiler_nor_cupy(tmp_path):
    code = """
import sys, gpucluster
X = [[0.0], [1.0], [10.0], [11.0]]
model = gpucluster.GaussianMixture(2).fit(X)
model.predict_proba(X)
gpucluster.AutoCluster().fit(X)
print(model.backend_, {"llvmlite", "cupy", "dask", "polars"} & set(sys.modules))
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    output = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert output == "numpy set()\n"
    assert not list(tmp_path.iterdir())


def test_new_rows_get_the_backend_of_the_fit_or_a_stronger_one():
    X = blobs(6000, 4, 3)[0]
    small, large = GaussianMixture(3).fit(X[:300]), GaussianMixture(3).fit(X)
    assert (small.backend_, large.backend_) == ("numpy", "numba")
    assert backend_name_for(small, X[:300]) == "numpy"
    assert backend_name_for(small, np.tile(X, (10, 1))) == "cpu"
    assert backend_name_for(large, X[:1]) == "cpu"
    assert_array_equal(large.predict(X), large.labels_)


def test_only_size_keeps_host_input_off_a_gpu(monkeypatch):
    X = blobs(60, 2, 3)[0]
    with simulation() as machine:
        assert KMeans(3).fit(X).backend_ == "numpy"
        assert machine.traffic.kernels == []
        assert KMeans(3, backend="cupy").fit(X).backend_ == "cupy"
        assert KMeans(3).fit(sys.modules["cupy"].asarray(X)).backend_ == "cupy"
        monkeypatch.setattr(choice, "ON_DEVICE", choice.Size(0, 0))
        assert KMeans(3).fit(X).backend_ == "cupy"


def test_the_variable_overrules_size(monkeypatch):
    monkeypatch.setenv("GPUCLUSTER_BACKEND", "numba")
    assert KMeans(3).fit(blobs(60, 2, 3)[0]).backend_ == "numba"
