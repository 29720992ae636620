"""Fits give the same bits however they are run."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytest
from joblib import Parallel, delayed

from tests.catalogue import NAMES, blobs, make

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def digest(model):
    return sha256(model.cluster_centers_.tobytes() + model.labels_.tobytes()).hexdigest()


def fit(name):
    # Enough rows for the passes to be shared between threads.
    return digest(make(name).fit(blobs(3000 if name != "LabelGA" else 300, 4, 3)[0]))


def fit_many_clusters():
    X = np.random.default_rng(0).random((6000, 8))
    return digest(make("KMeans", 256, max_iter=10).fit(X))


@pytest.fixture(scope="module")
def serial():
    return [fit(name) for name in NAMES]


def test_in_several_threads_at_once(serial):
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(fit, NAMES)) == serial


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_after_a_fork(serial):
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map_async(fit, NAMES).get(timeout=300) == serial


@pytest.mark.slow
def test_under_joblib(serial):
    assert Parallel(n_jobs=2)(delayed(fit)(name) for name in NAMES) == serial


@pytest.mark.slow
@pytest.mark.parametrize("n_threads", [1, 2])
def test_at_any_thread_count(n_threads):
    code = f"from {__name__} import *; print(*(fit_many_clusters() for _ in range(5)))"
    printed = subprocess.check_output(
        [sys.executable, "-W", "ignore", "-c", code],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"OMP_NUM_THREADS": str(n_threads)},
        text=True,
    )
    assert printed.split() == 5 * [fit_many_clusters()]


FORK_DURING_A_FIRST_FIT = """
import faulthandler, os, threading, time
import numpy as np
import gpucluster

def fit():
    return gpucluster.KMeans(2, backend="cpu", random_state=0).fit(np.arange(600.0).reshape(-1, 2))

first, children, (gate, opener) = threading.Thread(target=fit), [], os.pipe()
first.start()
while first.is_alive() and len(children) < 12:
    if not (child := os.fork()):
        os.read(gate, 1)  # by then, its kernels are on disk
        faulthandler.dump_traceback_later(120, exit=True)
        os._exit(fit().n_clusters_)
    children.append(child)
    time.sleep(0.003 * 1.6 ** len(children))
first.join()
os.write(opener, bytes(len(children)))
print(*(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) for child in children))
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="this platform cannot fork")
def test_a_fork_while_another_thread_imports_and_compiles(tmp_path):
    printed = subprocess.check_output(
        [sys.executable, "-W", "ignore", "-c", FORK_DURING_A_FIRST_FIT],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        text=True,
    )
    assert len(printed.split()) > 2
    assert set(printed.split()) == {"2"}
