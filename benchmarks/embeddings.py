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
from timing import kmeans, settle

from gpucluster import KMeans


def ours(X, k, steps, seed):
    return kmeans.with_estimator(KMeans, X, k, seed, max_iter=steps, backend="cpu")


def with_faiss(X, k, steps, seed):
    return kmeans.with_faiss(X, k, seed, niter=steps, max_points_per_centroid=len(X))


def with_superkmeans(X, k, steps, seed):
    every_row = {"sampling_fraction": 1.0, "max_points_per_cluster": len(X)}
    return kmeans.with_superkmeans(X, k, seed, hierarchical=False, iters=steps, **every_row)


def with_scikit_learn(X, k, steps, seed):
    return kmeans.with_estimator(cluster.KMeans, X, k, seed, max_iter=steps)


DENSE = {"gpucluster": ours, "SuperKMeans": with_superkmeans, "FAISS": with_faiss}
SPARSE = {"gpucluster": ours, "scikit-learn": with_scikit_learn}


def text_vectors(folder):
    files = sorted(folder.glob("real/text_*.npz"))
    return np.vstack([np.load(file)["X"] for file in files]).astype(np.float32)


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
    return kmeans.sum_of_squares(X, centres, labels)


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
        compare(DENSE, kmeans.decaying_spectrum(200_000, 768), 4096, *limits)
    else:
        for dtype, k in [(np.float64, 20), (np.float32, 20), (np.float64, 100)]:
            compare(SPARSE, documents().astype(dtype), k, *limits)
