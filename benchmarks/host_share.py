"""The share of each default search that is spent inside the passes, on the CPU.

    python benchmarks/host_share.py

The rest is selection and breeding, which stay on the host beside a GPU, and the solvers' updates.
"""

import argparse
import time
import warnings
from unittest import mock

from sklearn.datasets import make_blobs
from threadpoolctl import threadpool_limits
from timing import print_header, print_row

import gpucluster
from gpucluster.backend.simd import schedule

TOLD_K = ["GeneticKMeans", "GenFLTS", "KGA", "LabelGA"]
SEARCHES = ["AutoCluster", "GeneticGaussianMixture", "GAKREM", "LikelihoodCV", "GCUK", *TOLD_K]


def timed_fit(model, X):
    """Return the seconds of a fit, and those of them inside passes."""
    inside = []

    def timed_plan(*arguments, plan=schedule.planned_pass):
        run = plan(*arguments)

        def timed():
            start = time.perf_counter()
            run()
            inside.append(time.perf_counter() - start)

        return timed

    # On one thread, or passes side by side would count twice.
    with mock.patch.object(schedule, "planned_pass", timed_plan), threadpool_limits(1):
        start = time.perf_counter()
        model.fit(X)
        return time.perf_counter() - start, sum(inside)


def report(names, widths, k):
    tables = [make_blobs(5000, d, centers=k, random_state=0)[0] for d in widths]
    print_header("search", *(f"d={d}" for d in widths))
    for name in names:
        model = getattr(gpucluster, name)(backend="cpu", random_state=0)
        if name in TOLD_K:
            model.set_params(n_clusters=k)
        cells = []
        for X in tables:
            total, inside = min(timed_fit(model, X) for _ in range(2))  # the first loads kernels
            cells.append(f"{inside / total:.0%} of {total:.2f} s")
        print_row(f"`{name}`", *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--searches", nargs="+", choices=SEARCHES, default=SEARCHES)
    parser.add_argument("--widths", nargs="+", type=int, default=[2, 8])
    parser.add_argument("-k", type=int, default=10, help="blobs in the 5,000 rows")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    report(arguments.searches, arguments.widths, arguments.k)
