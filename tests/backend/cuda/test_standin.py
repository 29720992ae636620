"""The stand-in offers nothing that CuPy lacks, and refuses what would fail on a device."""

import pickle
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from gpucluster.backend.cuda.programs import NULL
from gpucluster.backend.cuda.updates import UPDATES
from tests.backend.cuda.emulator import KernelFault

real_cupy = pytest.importorskip("cupy")


@pytest.fixture
def xp(machine):
    return sys.modules["cupy"]


def has(owner, name):
    try:
        return hasattr(owner, name)
    except ImportError:  # CuPy knows the name, and loads a library that is not installed here
        return True


def lacking(ours, theirs, path):
    """Yield the public names under `ours` that `theirs` does not have."""
    for name, value in vars(ours).items():
        if name.startswith("_") and not name.endswith("__"):
            continue
        if not has(theirs, name):
            yield f"{path}.{name}"
        elif isinstance(value, SimpleNamespace):
            yield from lacking(value, getattr(theirs, name), f"{path}.{name}")


def test_cupy_has_every_name(xp):
    pairs = [
        (xp, real_cupy),
        (xp.ndarray, real_cupy.ndarray),
        (xp.add, real_cupy.add),
        (xp.RawModule, real_cupy.RawModule),
        (xp.cuda.Device, real_cupy.cuda.Device),
        (xp.get_default_memory_pool, real_cupy.cuda.MemoryPool),
    ]
    found = {name.split(".")[-1] for pair in pairs for name in lacking(*pair, "cupy")}
    assert found <= {"__dict__", "__imatmul__", "__module__", "__weakref__"}


ONE, TWO = np.int32(1), np.int32(2)


def whiten(xp, covariance, *sizes, grid=(1,)):
    """Launch a kernel on one 2 x 2 covariance, whose `sizes` are `ONE` and `TWO`."""
    out = xp.empty(1), xp.empty((2, 2)), xp.empty(1, bool)
    arguments = xp.ones(1), covariance, NULL, *sizes, np.bool_(True), *out
    UPDATES.kernel(xp, "factor")(grid, (32,), arguments)
    return out[1]


def test_takes_a_sound_launch(xp):
    np.testing.assert_allclose(whiten(xp, 4 * xp.eye(2), ONE, TWO).get(), np.eye(2) / 2)


MISTAKES = {
    "implicit download": lambda xp, a: np.asarray(a),
    "a NumPy function": lambda xp, a: np.sqrt(a),
    "a host operand": lambda xp, a: a + np.ones(2),
    "a host operand on the left": lambda xp, a: np.ones(2) * a,
    "a host array in a list": lambda xp, a: xp.concatenate([a, np.ones((2, 2))]),
    "a host array in where": lambda xp, a: xp.where(a > 0, np.ones(2), 0),
    "assigning a host array": lambda xp, a: a.__setitem__(0, np.ones(2)),
    "a device index of a host array": lambda xp, a: np.ones(2)[a.argmax(axis=0)],
    "a device size": lambda xp, a: xp.zeros(a.argmax()),
    "range": lambda xp, a: range(a.argmax()),
    "hash": lambda xp, a: {a.max()},
    "pickle": lambda xp, a: pickle.dumps(a),
    "where=": lambda xp, a: xp.divide(a, a, where=a > 0),
    "initial=": lambda xp, a: a.max(initial=0),
    "stable=": lambda xp, a: xp.argsort(a, stable=True),
    "errstate": lambda xp, a: xp.errstate(all="ignore"),
    "logaddexp.reduce": lambda xp, a: xp.logaddexp.reduce(a),
    "a NumPy kth": lambda xp, a: xp.argpartition(a, np.int64(1)),
    "float atomics": lambda xp, a: xp.add.at(a, a.argmax(axis=0), 1),
    "clashing writes": lambda xp, a: a[0].__setitem__(xp.zeros(2, int), xp.arange(2)),
    "too few kernel arguments": lambda xp, a: whiten(xp, a, ONE),
    "a Python integer for an int": lambda xp, a: whiten(xp, a, ONE, 2),
    "a pointer of another type": lambda xp, a: whiten(xp, a.astype("f4"), ONE, TWO),
    "a strided kernel argument": lambda xp, a: whiten(xp, a.T, ONE, TWO),
    "a tall grid": lambda xp, a: whiten(xp, a, ONE, TWO, grid=(1, 65_536)),
}


@pytest.mark.parametrize("mistake", MISTAKES.values(), ids=MISTAKES)
def test_refuses(xp, mistake):
    with pytest.raises((TypeError, ValueError, AttributeError, IndexError, KernelFault)):
        mistake(xp, xp.eye(2))


def test_refuses_an_array_of_another_device(xp):
    a = xp.eye(2)
    with xp.cuda.Device(1), pytest.raises(ValueError, match="on device 0"):
        a.sum()


@pytest.mark.parametrize(
    ("work", "counts"),
    [
        (lambda xp, a: a.T[0, None].reshape(-1), (0, 0, 0, 0)),
        (lambda xp, a: xp.sqrt(a + 1).sum(), (3, 0, 0, 0)),
        (lambda xp, a: xp.asarray(np.ones(3)), (0, 1, 0, 0)),
        (lambda xp, a: a[np.array([1, 0])], (1, 1, 0, 0)),
        (lambda xp, a: float(a[0, 0]), (0, 0, 1, 1)),
        (lambda xp, a: a[a > 0], (2, 0, 0, 1)),
        (lambda xp, a: a.nonzero(), (1, 0, 0, 1)),
    ],
)
def test_counts_launches_uploads_downloads_and_syncs(machine, xp, work, counts):
    a = xp.eye(2)
    traffic = machine.record()
    work(xp, a)
    assert traffic.counts == counts
