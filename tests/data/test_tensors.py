"""PyTorch tensors on the host, by way of a stand-in that refuses what they refuse."""

import numpy as np
from numpy.testing import assert_array_equal

from gpucluster import KMeans
from tests.catalogue import blobs


class NeedingGradients:
    requires_grad = True

    def __init__(self, array):
        self.array, self.shape, self.dtype = array, array.shape, array.dtype

    def __len__(self):
        return len(self.array)

    def __array__(self, dtype=None, copy=None):
        raise RuntimeError("Can't call numpy() on Tensor that requires grad.")

    def detach(self):
        return self.array


def test_rows_weights_and_starts_that_need_gradients_are_detached():
    X, weights = blobs(60, 2, 3)[0], np.linspace(1, 2, 60)
    plain = KMeans(3, init=X[:3]).fit(X, sample_weight=weights)
    model = KMeans(3, init=NeedingGradients(X[:3]))
    model.fit(NeedingGradients(X), sample_weight=NeedingGradients(weights))
    assert_array_equal(model.cluster_centers_, plain.cluster_centers_)
    assert_array_equal(model.predict(NeedingGradients(X)), plain.labels_)
