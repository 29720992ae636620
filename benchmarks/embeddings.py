"""Whole k-means fits, with seeding and labels, beside FAISS, SuperKMeans and scikit-learn.

    python benchmarks/embeddings.py text DATA_FOLDER   k=1,024 on the folder's real/text_*.npz
    python benchmarks/embeddings.py generated          k=4,096 on 200,000 x 768
    python benchmarks/embeddings.py sparse             20,000 x 200,000, with 40 values a row

Every library uses all rows, all cores and the same most steps. Each may stop early by its own rule.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn import cluster
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import normalize
from timing import settle

from gpucluster import KMeans


def ours(X, k, steps, seed):
    model = KMeans(k, max_iter=steps, backend="cpu", random_state=seed).fit(X)
    return model.cluster_centers_, model.labels_


def with_faiss(X, k, steps, seed):
    import faiss

    limits = {"min_points_per_centroid": 1, "max_points_per_centroid": len(X)}
    model = faiss.Kmeans(X.shape[1], k, niter=steps, seed=seed, **limits)
    model.train(X)
    return model.centroids, model.assign(X)[1]


def with_superkmeans(X, k, steps, seed):
    from superkmeans import SuperKMeans

    every_row = {"sampling_fraction": 1.0, "max_points_per_cluster": len(X)}
    model = SuperKMeans(k, X.shape[1], hierarchical=False, iters=steps, seed=seed, **every_row)
    centres = model.train(X)
    return centres, model.assign_training_points(X, centres)


def with_scikit_learn(X, k, steps, seed):
    model = cluster.KMeans(k, max_iter=steps, random_state=seed).fit(X)
    return model.cluster_centers_, model.labels_


DENSE = {"gpucluster": ours, "SuperKMeans": with_superkmeans, "FAISS": with_faiss}
SPARSE = {"gpucluster": ours, "scikit-learn": with_scikit_learn}


def text_vectors(folder):
    files = sorted(folder.glob("real/text_*.npz"))
    return np.vstack([np.load(file)["X"] for file in files]).astype(np.float32)


def decaying_spectrum(n_rows, n_features, n_groups=1000):
    """Return rows in overlapping groups, with variance 1 / i along the i-th of random axes."""
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.standard_normal((n_features, n_features)))[0]
    mixing = (axes / np.sqrt(np.arange(1, n_features + 1))[:, None]).astype(np.float32)
    means = rng.standard_normal((n_groups, n_features), np.float32)
    X = rng.standard_normal((n_rows, n_features), np.float32)
    X += 0.7 * means[rng.integers(n_groups, size=n_rows)]
    return X @ mixing


def documents(n_rows=20_000, n_words=200_000, length=40, n_topics=50):
    """Return unit rows, each with half of its words from its topic's and half from all."""
    rng = np.random.default_rng(0)
    topics = rng.integers(n_words, size=(n_topics, 500))
    own = topics[
        rng.integers(n_topics, size=(n_rows, 1)), rng.integers(500, size=(n_rows, length // 2))
    ]
    words = np.hstack([own, rng.integers(n_words, size=own.shape)]).ravel().astype(np.int32)
    rows = np.arange(n_rows, dtype=np.int32).repeat(length)
    return normalize(sparse.csr_array((rng.random(len(words)), (rows, words)), (n_rows, n_words)))


def sum_of_squares(X, centres, labels):
    if sparse.issparse(X):
        products = (X @ centres.T)[np.arange(len(labels)), labels]
        return (X.data**2).sum() - 2 * products.sum() + (centres**2).sum(axis=1)[labels].sum()
    parts = np.array_split(np.arange(len(X)), 64)
    return sum(np.square(X[p] - centres[labels[p]]).sum(dtype=np.float64) for p in parts)


def compare(libraries, X, k, steps, n_seeds):
    """Print each library's median time and sum of squares, and their ratios to ours."""
    print(f"\n{X.shape[0]:,} x {X.shape[1]:,} {X.dtype}, k={k:,}, at most {steps} steps\n")
    print("| library | seconds | time, to ours | sum of squares, to ours |\n|---|---|---|---|")
    results = {}
    for name, fit in libraries.items():
        fit(X[:1000], min(k, 128), 2, 0)  # loads the code
        runs = []
        for seed in range(n_seeds):
            settle()
            start = time.perf_counter()
            result = fit(X, k, steps, seed)
            runs.append((time.perf_counter() - start, sum_of_squares(X, *result)))
        results[name] = np.median(runs, axis=0)
        slower, worse = results[name] / results["gpucluster"]
        print(f"| {name} | {results[name][0]:.2f} | {slower:.2f} | {worse:.4f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["text", "generated", "sparse"])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--steps", type=int, default=25)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    limits = arguments.steps, arguments.seeds
    if arguments.case == "text":
        if not arguments.folder:
            parser.error("text needs the data folder")
        compare(DENSE, text_vectors(arguments.folder), 1024, *limits)
    elif arguments.case == "generated":
        compare(DENSE, decaying_spectrum(200_000, 768), 4096, *limits)
    else:
        for dtype, k in [(np.float64, 20), (np.float32, 20), (np.float64, 100)]:
            compare(SPARSE, documents().astype(dtype), k, *limits)
