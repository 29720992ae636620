"""Archive the models of a release, for `test_releases.py`. Run it on a checkout of that release:

    PYTHONPATH=CHECKOUT python tests/persistence/saved/write_release.py release-COMMIT.zip

At its top, the archive has every estimator. Each folder has one kind of `AutoCluster` model.
"""

import io
import pickle
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.stats import ortho_group
from sklearn.datasets import make_moons

import gpucluster
from tests.catalogue import QUICK, blobs, make


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def stored(model):
    """Return the model's two stored forms, by suffix."""
    with tempfile.TemporaryDirectory() as folder:
        gpucluster.save(model, path := Path(folder, "model"))
        return {"pickle": pickle.dumps(model), "model": path.read_bytes()}


def every_estimator():
    X = blobs(135, 2, 3)[0]
    new = np.random.default_rng(1).uniform(-5, 45, (200, 2))
    yield from {"X.npy": npy(X), "new.npy": npy(new)}.items()
    for name in QUICK:
        yield f"{name}.unfitted.pickle", pickle.dumps(model := make(name))
        yield f"{name}.npy", npy(model.fit(X).predict(new))
        yield from ((f"{name}.{suffix}", content) for suffix, content in stored(model).items())


def kinds(rng):
    """Yield the name, parameters and rows of each kind of model."""
    moons = make_moons(400, noise=0.05, random_state=0)[0]
    long_groups = rng.exponential(size=(300, 5)) * [30, 1, 1, 1, 1]
    long_groups[:, 1:] += 6 * np.eye(4)[np.arange(300) % 4]
    long_groups = long_groups @ ortho_group.rvs(5, random_state=0)
    round_groups = rng.exponential(size=(240, 12)) + 6 * np.eye(12)[np.arange(240) % 6]
    words = rng.poisson(np.where(np.arange(60)[:, None] % 3 == np.arange(135) % 3, 0.7, 0.02))
    incomplete = np.where(rng.random((240, 12)) < 0.1, np.nan, round_groups)
    yield "valleys", {}, moons
    yield "graph", {}, round_groups
    yield "pooled", {}, long_groups
    yield "noise", {"noise": True}, np.vstack([moons, rng.uniform(-2, 3, (60, 2))])
    yield "sparse", {}, sparse.csr_array(words)
    yield "cosine", {"metric": "cosine"}, round_groups * rng.uniform(1, 9, (240, 1))
    yield "missing", {"missing": "use"}, incomplete


def every_auto_cluster():
    rng = np.random.default_rng(0)
    for kind, parameters, X in kinds(rng):
        X = X.astype(np.float32)
        model = gpucluster.AutoCluster(random_state=0, **parameters).fit(X)
        # Points between two rows lie near boundaries, where a small change would show.
        pairs = rng.integers(X.shape[0], size=(2, 60))
        new = (X[pairs[0]] + X[pairs[1]] * np.float32(1.5)) / np.float32(2.5)
        new = sparse.vstack([X[:40], new]) if sparse.issparse(X) else np.vstack([X[-40:], new])
        sizes = {1, 2, min(model.n_clusters_ + 2, model.mixture_.n_clusters_)}
        results = {
            "new": new.toarray() if sparse.issparse(new) else new,
            "labels": model.predict(new),
            "probabilities": model.predict_proba(new),
            **{f"cut-{k}": model.cut(k).predict(new) for k in sorted(sizes)},
        }
        yield from ((f"{kind}/{name}.npy", npy(array)) for name, array in results.items())
        yield from ((f"{kind}/AutoCluster.{end}", data) for end, data in stored(model).items())


if __name__ == "__main__":
    with zipfile.ZipFile(sys.argv[1], "x") as archive:
        for name, content in (*every_estimator(), *every_auto_cluster()):
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
