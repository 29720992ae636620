"""Each way of handing over device data, imitated around an array of the backend."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from gpucluster.backend.device_input import is_device_array, to_cupy
from tests.catalogue import blobs, make


class ByInterface:
    def __init__(self, array):
        self.array = array

    @property
    def __cuda_array_interface__(self):
        return self.array.__cuda_array_interface__


class ByDlpack:
    def __init__(self, array):
        self.array = array

    def __dlpack_device__(self):
        return self.array.__dlpack_device__()

    def __dlpack__(self, **options):
        return self.array.__dlpack__(**options)


class NeedingGradients(ByDlpack):
    """As a PyTorch tensor, which exports nothing until it is detached."""

    requires_grad = True

    @property
    def __cuda_array_interface__(self):
        raise RuntimeError("use detach() first")

    def __dlpack__(self, **options):
        raise BufferError("use detach() first")

    def detach(self):
        return ByDlpack(self.array)


class Frame:
    """As a cuDF frame."""

    def __init__(self, array):
        self.array, self.shape = array, array.shape

    def to_cupy(self):
        return self.array


@pytest.mark.parametrize("kind", [ByInterface, ByDlpack, NeedingGradients, Frame])
def test_device_data_is_viewed_in_place_and_answered_in_kind(backend, kind):
    X, groups = blobs(60, 3, 3)
    array = backend.upload(X)
    assert is_device_array(kind(array))
    assert to_cupy(kind(array)).data.ptr == array.data.ptr
    labels = make("KMeans").fit_predict(kind(array))
    assert isinstance(labels, backend.xp.ndarray)
    assert len(set(zip(labels.tolist(), groups, strict=True))) == 3


@pytest.mark.parametrize("X", [np.ones((2, 2)), [[1.0]], pd.DataFrame({"to_cupy": [1]}), None])
def test_host_data_is_not_on_a_device(X):
    assert not is_device_array(X)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.array([[0.0, 1.0], [np.nan, 2.0], [3.0, 4.0]]), "NaN at row 1, column 0"),
        (np.ones(5), "shape"),
        (np.ones((0, 2)), "shape"),
        (np.ones((5, 2), complex), "complex"),
    ],
)
def test_bad_device_data_is_refused(backend, X, message):
    with pytest.raises(ValueError, match=message):
        make("KMeans").fit(backend.upload(X))


@pytest.mark.parametrize("dtype", ["int16", "uint8", "float16"])
def test_other_dtypes_compute_as_on_the_host(backend, dtype):
    X = (blobs(60, 3, 3)[0] + 10).astype(dtype)
    model, expected = make("KMeans").fit(backend.upload(X)), make("KMeans", backend="numpy").fit(X)
    assert model.inertia_ == pytest.approx(expected.inertia_, rel=1e-5)
    assert model.cluster_centers_.dtype == np.float32


def test_device_data_without_cupy_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(ImportError, match=r"needs CuPy.*gpucluster\[cuda13\]"):
        make("KMeans").fit(Frame(np.ones((5, 2))))


def test_the_cpu_backends_do_not_import_cupy():
    code = """
import sys
from gpucluster.backend import select_backend
select_backend("numpy", [[1.0]])
print("cupy" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


class Tensor(ByDlpack):
    """As a PyTorch tensor on a device, which has no `get`."""

    def __init__(self, array, dtype=None):
        self.array, self.shape, self.dtype = array, array.shape, dtype

    def __dlpack__(self, **options):
        if self.dtype == "torch.bfloat16":
            raise NotImplementedError("CuPy cannot import bfloat16 without ml_dtypes")
        return super().__dlpack__(**options)

    def float(self):
        return Tensor(self.array)


def test_a_tensor_may_be_the_start(backend):
    X = blobs(60, 3, 3)[0]
    model = make("KMeans", init=Tensor(backend.upload(X[:3]))).fit(backend.upload(X))
    assert model.inertia_ == pytest.approx(make("KMeans", init=X[:3]).fit(X).inertia_)


def test_bfloat16_is_widened_where_cupy_lacks_it(backend):
    X = blobs(60, 3, 3)[0].round().astype(np.float32)
    model = make("KMeans").fit(Tensor(backend.upload(X), "torch.bfloat16"))
    assert model.inertia_ == pytest.approx(make("KMeans").fit(X).inertia_, rel=1e-5)


class Sharded:
    """As a JAX array on two devices."""

    def __init__(self, array, platform):
        self.array, self.shape, self.platform = array, array.shape, platform

    def devices(self):
        return [self, self]

    def __dlpack_device__(self):
        raise BufferError("__dlpack__ only supported for unsharded arrays.")

    def __array__(self, dtype=None, copy=None):
        return self.array


def test_a_sharded_array_is_gathered_from_cpus_and_refused_from_gpus():
    X = blobs(60, 3, 3)[0]
    assert make("KMeans").fit(Sharded(X, "cpu")).inertia_ == make("KMeans").fit(X).inertia_
    with pytest.raises(ValueError, match=r"sharded over 2 devices.*jax\.device_put"):
        make("KMeans").fit(Sharded(X, "gpu"))


@pytest.mark.parametrize("rows_on", [None, 0, 2])
def test_weights_may_be_on_another_device(machine, rows_on):
    xp, X, weights = sys.modules["cupy"], blobs(60, 3, 3)[0], 1.0 + np.arange(120) % 3
    with xp.cuda.Device(1):
        elsewhere = xp.asarray(weights)[::2]
    with xp.cuda.Device(rows_on):
        rows = X if rows_on is None else xp.asarray(X)
    model = make("KMeans").fit(rows, sample_weight=elsewhere)
    expected = make("KMeans").fit(X, sample_weight=weights[::2])
    assert model.inertia_ == pytest.approx(expected.inertia_)
