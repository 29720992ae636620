"""Cluster a file without loading it: ``python examples/large_file.py [GIGABYTES]``.

Memory stays the same whatever the size, so try one beyond your machine's.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import gpucluster

PART = 10**6  # rows, or 32 MB
n_parts = max(1, round(float(sys.argv[1] if len(sys.argv) > 1 else 0.1) / 0.032))
rng = np.random.default_rng(0)
centres = rng.uniform(-10, 10, (10, 8)).astype(np.float32)

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "rows.bin")
    with path.open("wb") as file:
        for _ in range(n_parts):
            (rng.choice(centres, PART) + rng.standard_normal((PART, 8), np.float32)).tofile(file)

    X = np.memmap(path, np.float32, "r").reshape(-1, 8)  # or np.load(path, mmap_mode="r")
    model = gpucluster.AutoCluster(random_state=0).fit(X)
    print(f"{model.n_clusters_} groups in {len(X):,} rows; the first labels: {model.labels_[:5]}")
    del X  # Windows cannot remove a mapped file
