"""Every estimator gives the same answer wherever its rows live."""

import pickle

import cloudpickle
import dask
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score

from tests.catalogue import NAMES, blobs, make

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

# Their chromosomes have a gene for each row, which must then be in memory.
REFUSALS = {("LabelGA", None): "Use GeneticKMeans", ("GenFLTS", None): "Set search_size"}
X, GROUPS = blobs(300, 2, 3)
WEIGHTS = np.random.default_rng(1).integers(1, 3, len(X))


def shipped(graph, keys, **options):
    """Compute as a cluster would: whatever the tasks hold must pickle, and must be no estimator."""
    sent = cloudpickle.dumps(graph)
    assert b"_sklearn_version" not in sent
    assert b"n_features_in_" not in sent
    assert b"_loader" not in sent
    return dask.get(graph, keys, **options)


@pytest.mark.slow_for("dask-None", "file-150-AutoCluster")
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("place", "search_size"), [("file", 150), ("dask", 150), ("dask", None)])
def test_large_inputs(name, place, search_size, mapped, request):
    searches = "search_size" in make(name).get_params()
    options = {"search_size": search_size} if searches else {}
    weights = WEIGHTS if search_size else None
    expected = make(name, **options).fit(X, sample_weight=weights)
    request.getfixturevalue("small_chunks")
    table = mapped(X) if place == "file" else da.from_array(X, chunks=((0, 89, 211), 2))
    if remedy := REFUSALS.get((name, options.get("search_size"))):
        with pytest.raises(ValueError, match=remedy):
            make(name, **options).fit(table)
        return
    with dask.config.set(scheduler=shipped):
        model = make(name, **options).fit(table, sample_weight=weights)
        labels = np.asarray(model.labels_)
        assert isinstance(model.labels_, da.Array) == (place == "dask")
        assert_array_equal(model.predict(table), labels)
    assert adjusted_rand_score(labels, expected.labels_) > 0.97
    assert_allclose(*(np.sort(one.cluster_centers_, axis=0) for one in (model, expected)), atol=0.2)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), labels)
