"""Speed beside the fastest peers in the same run. Prints Markdown tables.

    python benchmarks/speed.py                    memory, steps, fits and first runs
    python benchmarks/speed.py kmeans             default fits of every shape: many minutes
    python benchmarks/speed.py kmeans --n 20000 --d 16 128 --overlapping --without scikit-learn
    python benchmarks/speed.py batches sizes      batched_kmeans, and limits on size
    python benchmarks/speed.py grid               steps of every shape, for 1 model and for 64
    python benchmarks/speed.py grid --method em --d 8 32 --dtype float64 --overlapping
    python benchmarks/speed.py --backend cupy     on a GPU, beside cuML if it is installed

Peers come with the `bench` extra. A peer whose step does not match ours stops the run.
"""

import argparse
import itertools
import os
import warnings
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from charts import draw
from sklearn.exceptions import ConvergenceWarning
from timing import (
    MANY,
    SMALL_ROWS,
    WIDTHS,
    Cell,
    figure,
    fits,
    kmeans,
    print_header,
    print_row,
    seconds,
)
from timing.peers import Timed
from timing.steps import METHODS, Measured

from gpucluster.backend import Backend, select_backend

SHAPES = [(2, 10), (8, 10), (32, 10), (32, 100), (128, 100)]  # columns and clusters
LONG_STEP = 2
"""Seconds. A step that takes longer is timed once."""
ON_REQUEST = ["grid", "kmeans", "batches", "sizes"]
SECTIONS = ["memory", "steps", "fits", "example", "compile", *ON_REQUEST]


@dataclass(frozen=True)
class Comparison:
    peer: Timed | None  # the fastest, if any is installed
    ours: list[Measured]  # for each size of population

    def ratio(self, index: int) -> float:
        return self.peer.seconds / self.ours[index].step if self.peer else np.nan

    def peer_columns(self) -> list[str]:
        return [self.peer.name, figure(1e3 * self.peer.seconds)] if self.peer else ["none", ""]


def compare(
    backend: Backend, method: str, cell: Cell, sizes: list[int], budget: float, rounds: int = 1
) -> Comparison:
    """Keep each side's best of several rounds, so that a busy moment costs neither the cell."""
    X = cell.draw()
    single = METHODS[method](backend, cell, X, 1)
    populations = [
        single if size == 1 else METHODS[method](backend, cell, X, size) for size in sizes
    ]
    timed, measured = [], []
    for _ in range(rounds):
        timed += single.checked_peers(budget)  # also loads the kernels
        measured.append([population.measure(budget) for population in populations])
        if measured[-1][-1].step * sizes[-1] > LONG_STEP:
            break
    ours = [min(each, key=lambda one: one.step) for each in zip(*measured, strict=True)]
    return Comparison(min(timed, key=lambda peer: peer.seconds, default=None), ours)


@cache
def gemm_rate(backend: Backend, dtype: str) -> float:
    """Return the FLOP/s of a large matrix product."""
    size = 8192 if backend.on_device else 1536
    A, B, product = backend.xp.ones((3, size, size), dtype)
    best = seconds(lambda: backend.download(backend.xp.matmul(A, B, out=product)[:1, :1]), 1)
    return 2 * size**3 / best


def gemm_share(backend: Backend, cell: Cell, measured: Measured) -> str:
    return f"{measured.flops / gemm_rate(backend, cell.dtype):.0%}" if measured.flops else ""


def steps(backend: Backend, options: argparse.Namespace) -> None:
    print(f"float32, {MANY} models. Times are ms per step and per model.\n")
    columns = ["fastest peer", "its ms", "our ms", "speed-up", "in the pass", "of GEMM"]
    print_header("step", "d", "k", "rows", *columns)
    panels = {}
    for method in filter(options.method.__contains__, ["kmeans", "em", "fuzzy"]):
        cells = [
            Cell(d, k, METHODS[method].large_rows[d], overlapping=options.overlapping)
            for d, k in SHAPES
            if d in options.d and k in options.k
        ]
        if method == "em" and not options.overlapping:  # its speed depends on the overlap
            cells += [replace(cell, overlapping=True) for cell in cells if cell.k == 10]
        for cell in cells:
            result = compare(backend, method, cell, [MANY], options.budget or 0.15, rounds=3)
            ours, title = result.ours[0], METHODS[method].title + ", overlapping" * cell.overlapping
            print_row(
                *(title, cell.d, cell.k, f"{cell.n:,}", *result.peer_columns()),
                *(figure(1e3 * ours.step), f"{figure(result.ratio(0))}x"),
                *(f"{ours.pass_alone / ours.step:.0%}", gemm_share(backend, cell, ours)),
            )
            if (cell.d, cell.k, cell.overlapping) == (8, 10, options.overlapping) and result.peer:
                times = {"gpucluster": ours.step, result.peer.name: result.peer.seconds}
                panels[title] = {name: 1e3 * MANY * each for name, each in times.items()}
    if options.picture:
        place = "a GPU" if backend.on_device else f"{os.cpu_count()} CPU cores"
        title = f"Milliseconds on {place} for one step of {MANY} models (8 columns, 10 clusters)"
        draw(options.picture, title, panels, "{:,.0f}")


def grid(backend: Backend, options: argparse.Namespace) -> None:
    sizes = " / ".join(map(str, options.models))
    print(f"Speed-up over the fastest peer with {sizes} models. In brackets, the last one's pass")
    print("as a share of the GEMM rate.")
    columns = list(itertools.product(options.dtype, options.rows))
    for method in options.method:
        print()
        headings = [f"{dtype}, {rows}" for dtype, rows in columns]
        print_header(f"{METHODS[method].title}: d", "k", *headings)
        for d, k in itertools.product(options.d, options.k):
            entries = []
            for dtype, rows in columns:
                n = SMALL_ROWS if rows == "small" else METHODS[method].large_rows[d]
                cell = Cell(d, k, n, dtype, options.overlapping)
                result = compare(backend, method, cell, options.models, options.budget or 0.04)
                ratios = " / ".join(figure(result.ratio(i)) for i in range(len(options.models)))
                share = gemm_share(backend, cell, result.ours[-1])
                entries.append(f"{ratios} ({share})" if share else ratios)
            print_row(d, k, *entries)


def whole_fits(backend: Backend, options: argparse.Namespace) -> None:
    cells = [
        Cell(d, k, n, dtype, options.overlapping)
        for d, k, dtype in [
            (2, 10, "float64"),
            (8, 10, "float32"),
            (32, 100, "float32"),
            (128, 10, "float64"),
        ]
        for n in (SMALL_ROWS, METHODS["em"].large_rows[d])
        if d in options.d and k in options.k
    ]
    fits.whole_fits(backend, cells, options.budget or 0.2)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--backend", choices=["cpu", "cupy", "numpy"], default="cpu")
    for name, values in {
        "method": list(METHODS),
        "models": [1, MANY],
        "dtype": ["float32", "float64"],
        "rows": ["small", "large"],
    }.items():
        parser.add_argument(
            f"--{name}", nargs="+", type=type(values[0]), choices=values, default=values
        )
    parser.add_argument("--d", nargs="+", type=int, choices=sorted({*WIDTHS, *kmeans.WIDTHS}))
    parser.add_argument("--k", nargs="+", type=int)
    parser.add_argument("--n", nargs="+", type=int, default=kmeans.ROWS, help="rows of whole fits")
    parser.add_argument("--without", nargs="+", default=[], help="columns of the k-means grid")
    parser.add_argument("--overlapping", action="store_true", help="groups that share most rows")
    parser.add_argument("--budget", type=float, help="seconds of repeats for each timing")
    parser.add_argument("--picture", help="a file in which to draw the steps at d=8")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()!r}: choose from {', '.join(SECTIONS)}")
    return options


def main() -> None:
    options = parse()
    warnings.simplefilter("ignore", ConvergenceWarning)
    backend = select_backend(options.backend)
    cells = kmeans.shapes(options.n, options.d or kmeans.WIDTHS, options.k or kmeans.CLUSTERS)
    options.d, options.k = [d for d in WIDTHS if d in (options.d or WIDTHS)], options.k or [10, 100]
    sections = {
        "memory": lambda: fits.pass_memory(backend),  # first, before threads keep any scratch
        "steps": lambda: steps(backend, options),
        "grid": lambda: grid(backend, options),
        "fits": lambda: whole_fits(backend, options),
        "kmeans": lambda: kmeans.grid(
            backend.name, cells, options.overlapping, options.budget or 0.5, options.without
        ),
        "batches": lambda: kmeans.batches(backend.name),
        "sizes": lambda: kmeans.size_limits(backend.name, options.overlapping, options.n),
        "example": fits.first_result,
        "compile": lambda: fits.first_fits(backend),
    }
    if backend.on_device:
        del sections["memory"]  # it traces the host's allocations
    with backend.activate():
        rates = (f"{gemm_rate(backend, each) / 1e9:,.0f} in {each}" for each in options.dtype)
        print(f"{backend.description}, {os.cpu_count()} CPUs. GEMM, GFLOP/s: {', '.join(rates)}.")
        for name, section in sections.items():
            if name in options.sections or (not options.sections and name not in ON_REQUEST):
                print(f"\n### {name}\n")
                section()


if __name__ == "__main__":
    main()
