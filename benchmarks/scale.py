"""How time, memory and traffic grow with the number of rows.

    python benchmarks/scale.py [PART ...] [--gigabytes 4] [--data FOLDER]

The parts are growth, far, file and dask, which run by default, then sweep (scikit-learn's BIC
sweep: minutes), vectors (minutes, and 5 GB) and real (needs --data).
The file is written under TMPDIR and deleted.
"""

import argparse
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import sklearn.cluster
import sklearn.mixture
from sklearn.metrics import adjusted_rand_score
from timing import print_header, print_row

from gpucluster import AutoCluster, KMeans
from gpucluster.backend.records import Centres
from gpucluster.data import opened, read_rows

N_GROUPS, N_FEATURES = 10, 8
CENTRES = np.random.default_rng(0).uniform(-10, 10, (N_GROUPS, N_FEATURES)).astype(np.float32)
REAL_FILES = ["skin_segmentation.csv.gz", "shuttle.csv.gz", "diamonds.csv.gz"]


def blobs(n_rows, seed=0):
    """Return float32 rows in ten unit Gaussians, and their groups."""
    rng = np.random.default_rng(seed)
    groups = rng.integers(N_GROUPS, size=n_rows)
    return CENTRES[groups] + rng.standard_normal((n_rows, N_FEATURES), np.float32), groups


def timed(action, *arguments):
    start = time.perf_counter()
    result = action(*arguments)
    return result, time.perf_counter() - start


def load_kernels():
    X = blobs(40_000)[0]
    for model in AutoCluster(random_state=0), KMeans(), sklearn.cluster.KMeans():
        model.fit(X)


def growth(_):
    yield "rows", "`AutoCluster()`", "groups", "adjusted Rand", "`KMeans(10)`", "scikit-learn's"
    for n_rows in 10**4, 10**5, 10**6, 10**7:
        X, groups = blobs(n_rows)
        model, seconds = timed(AutoCluster(random_state=0).fit, X)
        ours, theirs = (
            timed(kind(N_GROUPS, random_state=0).fit, X)[1]
            for kind in (KMeans, sklearn.cluster.KMeans)
        )
        yield (
            f"{n_rows:,}",
            f"{seconds:.1f} s",
            model.n_clusters_,
            f"{adjusted_rand_score(groups, model.labels_):.3f}",
            f"{ours:.2f} s",
            f"{theirs:.2f} s",
        )


def sweep(_):
    X = blobs(10**6)[0]

    def by_bic():
        mixtures = (sklearn.mixture.GaussianMixture(k, random_state=0) for k in range(1, 17))
        return min(mixtures, key=lambda mixture: mixture.fit(X).bic(X))

    model, ours = timed(AutoCluster(random_state=0).fit, X)
    peer, theirs = timed(by_bic)
    yield "1,000,000 rows", "groups", "time", "ratio"
    yield "`AutoCluster()`", model.n_clusters_, f"{ours:.1f} s", "1"
    yield "BIC sweep, k = 1 to 16", peer.n_components, f"{theirs:.0f} s", f"{theirs / ours:.0f}"


def far(_):
    n_rows, rng = 2_000_000, np.random.default_rng(1)
    places = {
        "first": np.arange(20),
        "in the middle": n_rows // 2 + np.arange(20),
        "last": n_rows + np.arange(20),
        "scattered": rng.choice(n_rows, 20, replace=False),
    }
    yield "twenty far rows among 2,000,000", "groups", "a group of their own", "time"
    for place, positions in places.items():
        X = blobs(n_rows + 20)[0]
        X[positions] = 30 + rng.normal(size=(20, N_FEATURES))
        model, seconds = timed(AutoCluster(random_state=0).fit, X)
        alike = np.flatnonzero(model.labels_ == model.labels_[positions[0]])
        own = "yes" if set(alike) == set(positions) else "no"
        yield place, model.n_clusters_, own, f"{seconds:.1f} s"


def vectors(_):
    n_rows, d, k, rng = 10**6, 384, 200, np.random.default_rng(0)
    spectrum = np.arange(1, d + 1, dtype=np.float32) ** -0.25
    centres, groups = 0.6 * rng.standard_normal((k, d), np.float32), rng.integers(k, size=n_rows)
    X = rng.standard_normal((n_rows, d), np.float32)
    for part in np.array_split(np.arange(n_rows), 100):
        X[part] = (X[part] + centres[groups[part]]) * spectrum
    yield f"{n_rows:,} x {d} in {k} groups", "groups", "adjusted Rand", "time", "memory beyond X"
    for model in AutoCluster(random_state=0), sklearn.cluster.KMeans(256, random_state=0):
        with memory_beyond_now() as peak:
            seconds = timed(model.fit, X)[1]
        found, rand = len(model.cluster_centers_), adjusted_rand_score(groups, model.labels_)
        yield f"`{model}`", found, f"{rand:.3f}", f"{seconds:.0f} s", f"{peak[0] / 1e9:.2f} GB"


@contextmanager
def memory_beyond_now():
    """Yield a list whose one item follows the peak growth of this process's resident memory."""
    process, peak, done = psutil.Process(), [0], threading.Event()
    before = process.memory_info().rss

    def watch():
        while not done.wait(0.01):
            peak[0] = max(peak[0], process.memory_info().rss - before)

    threading.Thread(target=watch, daemon=True).start()
    yield peak
    done.set()


def file(options):
    n_parts, n_each = max(1, round(options.gigabytes * 1e9 / 32e6)), 10**6
    with tempfile.TemporaryDirectory() as folder:
        path, output = Path(folder, "rows.npy"), Path(folder, "labels.npy")
        with path.open("wb") as stream:
            shape = n_parts * n_each, N_FEATURES
            header = {"descr": "<f4", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(stream, header)
            for part in range(n_parts):
                X, groups = blobs(n_each, part)
                X.tofile(stream)

        def library(estimator):
            # The last part's labels are kept, to be checked.
            return [
                "-c",
                "import sys, numpy as np, gpucluster\n"
                f"model = gpucluster.{estimator}.set_params(random_state=0)\n"
                "labels = model.fit(np.load(sys.argv[1], mmap_mode='r')).labels_\n"
                f"np.save(sys.argv[2], labels[-{n_each}:])",
                path,
                output,
            ]

        jobs = {f"`{name}`": library(name) for name in ("KMeans(10)", "AutoCluster()")}
        jobs["`gpucluster fit -o`"] = ["-m", "gpucluster", "fit", path, "-o", output]
        size = f"{path.stat().st_size / 1e9:.1f} GB, {shape[0]:,} rows"
        yield size, "time", "peak resident memory", "adjusted Rand"
        for name, arguments in jobs.items():
            peak, seconds = timed(peak_resident_bytes, [sys.executable, *arguments])
            labels = read_rows(np.load(output, mmap_mode="r"), slice(-n_each, None))
            score = adjusted_rand_score(groups, labels)
            yield name, f"{seconds:.0f} s", f"{peak / 1e9:.2f} GB", f"{score:.3f}"


def peak_resident_bytes(command):
    """Run a command, and return the most memory it held, mapped pages included."""
    # By way of a small process: a child starts out with the peak of the one that forked it.
    measure = (
        "import resource, subprocess, sys\n"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)\n"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    peak = int(subprocess.check_output([sys.executable, "-c", measure, *command]))
    return peak * (1 if psutil.MACOS else 1024)


def dask(_):
    """Count all bytes on the loopback interface, so nothing else should be using it."""
    import dask.array as da
    from distributed import Client, LocalCluster

    def sent():
        counters = psutil.net_io_counters(pernic=True)
        return sum(counters[name].bytes_sent for name in counters if name.startswith("lo"))

    yield "24 blocks on 4 workers", "model", "sent in a pass", "time for a block"
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    settings["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # its health checks' port
    cases = (
        (100, 8, 10, "float64", 15),
        (4000, 768, 4096, "float32", 3),
        (2000, 768, 4096, "float64", 3),
    )
    with LocalCluster(n_workers=4, **settings) as cluster, Client(cluster):
        for n, d, k, dtype, n_passes in cases:
            X = da.random.default_rng(0).standard_normal((24 * n, d), dtype=dtype, chunks=(n, d))
            points = np.random.default_rng(0).normal(scale=0.1, size=(1, k, d))
            centres, passes = Centres(points, np.ones((1, k), bool)), []
            with opened(X, None, "cpu") as rows, warnings.catch_warnings(action="ignore"):
                for _ in range(n_passes):
                    before, seconds = sent(), timed(rows.assign, centres)[1]
                    passes.append((sent() - before, seconds))
            n_bytes, seconds = np.median(passes, axis=0)
            yield (
                f"{n:,} x {d} {dtype}",
                f"{points.nbytes / 1e6:.3f} MB",
                f"{n_bytes / 1e6:.2f} MB",
                f"{1e3 * seconds / 24:.1f} ms",
            )


def real(options):
    yield "file", "rows", "time", "groups", "smallest", "most that one value fills of a group"
    for name in REAL_FILES:
        table = pd.read_csv(options.data / name).drop(columns="label", errors="ignore")
        table = table.select_dtypes("number")
        model, seconds = timed(AutoCluster(random_state=0).fit, table)
        groups = [rows for _, rows in table.groupby(model.labels_)]
        repeated = max(rows.value_counts(normalize=True).iloc[0] for rows in groups)
        yield (
            name.partition(".")[0],
            f"{len(table):,}",
            f"{seconds:.0f} s",
            model.n_clusters_,
            min(map(len, groups)),
            f"{repeated:.0%}",
        )


PARTS = {part.__name__: part for part in (growth, far, file, dask, sweep, vectors, real)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", default=["growth", "far", "file", "dask"])
    parser.add_argument("--gigabytes", type=float, default=4, help="the size of the file")
    parser.add_argument("--data", type=Path, help=f"a folder with {', '.join(REAL_FILES)}")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part is named {min(unknown)}; choose from {', '.join(PARTS)}")
    if "real" in options.parts and options.data is None:
        parser.error("the part real needs --data")
    load_kernels()
    for name in options.parts:
        lines = PARTS[name](options)
        print_header(*next(lines))
        for cells in lines:
            print_row(*cells)
        print()


if __name__ == "__main__":
    main()
