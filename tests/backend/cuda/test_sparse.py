"""A sparse matrix on the device stays there."""

import numpy as np
from numpy.testing import assert_array_equal
from scipy import sparse

from gpucluster import KMeans

X = sparse.random_array((75, 90), density=0.5, format="csr", dtype=np.float32, rng=0)


class DeviceMatrix:
    """As much of CuPy's ``csr_matrix`` as is used."""

    shape, dtype, nnz, has_canonical_format = X.shape, X.dtype, X.nnz, True

    def __init__(self, upload):
        self.data, self.indices, self.indptr = map(upload, (X.data, X.indices, X.indptr))

    def tocsr(self):
        return self


def fit(rows, backend="cupy"):
    return KMeans(3, init=X[:3].toarray(), backend=backend).fit_predict(rows)


def check_labels(backend):
    assert_array_equal(fit(DeviceMatrix(backend.upload)).get(), fit(X, "numpy"))


def test_a_matrix_on_the_device_gives_labels_there(backend):
    check_labels(backend)
