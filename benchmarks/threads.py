"""How much faster default searches are on two threads than on one, and that the bits are the same.

    python benchmarks/threads.py TABLE.npz     an archive with the rows as X

Fits on one and on two threads take turns. "Others" is the share of the cores that other processes
or a hypervisor took during the fits on two, which then had less than two to use.
"""

import argparse
import statistics
import time
import warnings

import numpy as np
import psutil
from threadpoolctl import threadpool_limits
from timing import print_header, print_row

import gpucluster

SEARCHES = ["GeneticGaussianMixture", "AutoCluster"]


def timed_fit(model, X, n_threads):
    """Return the seconds of a fit, and the share of the machine that went elsewhere."""
    with threadpool_limits(n_threads):
        idle, own, start = psutil.cpu_times().idle, time.process_time(), time.perf_counter()
        model.fit(X)
        seconds = time.perf_counter() - start
        available = psutil.cpu_times().idle - idle + time.process_time() - own
    return seconds, max(0, 1 - available / (seconds * psutil.cpu_count()))


def report(name, X, n_rounds):
    model = getattr(gpucluster, name)(backend="cpu", random_state=0)
    model.fit(X[::12])  # which loads the kernels
    results, rounds = set(), []
    for _ in range(n_rounds):
        rounds.append([])
        for n_threads in (1, 2):
            rounds[-1].append(timed_fit(model, X, n_threads))
            results.add(model.cluster_centers_.tobytes())
    print_row(
        f"`{name}`",
        *(f"{statistics.median(run[0] for run in runs):.1f}" for runs in zip(*rounds, strict=True)),
        ", ".join(f"{one[0] / two[0]:.2f}x" for one, two in rounds),
        ", ".join(f"{two[1]:.0%}" for _, two in rounds),
        "yes" if len(results) == 1 else "NO",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", help="an .npz file with an array X")
    parser.add_argument("--searches", nargs="+", choices=SEARCHES, default=SEARCHES)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print_header("search", "1 thread, s", "2 threads, s", "each round", "others", "same bits")
    for name in arguments.searches:
        report(name, np.load(arguments.table)["X"], arguments.rounds)
