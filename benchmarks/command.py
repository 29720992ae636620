"""Time the command from start to finish: its help, and a large CSV file read, fitted and written.

    python benchmarks/command.py [--rows 5000000] [-- OPTIONS OF FIT]

The files, 1.5 GB together, are written under TMPDIR and deleted. A first run also compiles.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from scale import N_FEATURES, blobs, peak_resident_bytes, timed
from sklearn.metrics import adjusted_rand_score
from timing import print_header, print_row


def measure(*arguments):
    peak, seconds = timed(peak_resident_bytes, [sys.executable, "-m", "gpucluster", *arguments])
    return f"{seconds:.2f} s", f"{peak / 1e9:.2f} GB"


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("fit_options", nargs="*")
    options = parser.parse_args()
    print_header("job", "time", "peak resident memory", "adjusted Rand")
    print_row("`gpucluster --help`", *measure("--help"), "")
    with tempfile.TemporaryDirectory() as folder:
        table, output = Path(folder, "rows.csv"), Path(folder, "labelled.csv")
        X, groups = blobs(options.rows, 0)
        # As float64, every cell has about 17 digits: the slowest kind of file to read.
        pl.DataFrame(X.astype(np.float64), orient="row").write_csv(table)
        cost = measure("fit", table, "-o", output, *options.fit_options)
        score = adjusted_rand_score(groups, pl.read_csv(output, columns=["cluster"]).to_series())
        size = f"{options.rows:,} x {N_FEATURES} CSV ({table.stat().st_size / 1e6:.0f} MB)"
        print_row(f"`gpucluster fit -o` on a {size}", *cost, f"{score:.3f}")


if __name__ == "__main__":
    main()
