"""Read a file as `gpucluster fit` does, up to the point where it would fit."""

import random

import numpy as np
from scipy.sparse import issparse

from gpucluster.cli.job import read_table
from gpucluster.cli.options import parse
from gpucluster.tables.columns import choose_columns
from gpucluster.tables.features import gather
from gpucluster.tables.messages import Mistake


def read(folder, content, *options):
    """Return the choice of columns, and their values with NaN across each incomplete row."""
    path = folder / "table"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    parsed = parse(["fit", str(path), *options])
    table = read_table(parsed, folder)
    selection = choose_columns(table, parsed)
    features = gather(table, selection, folder)
    complete = np.concatenate([mask for _, mask in features.batches()])
    values = np.full((len(complete), table.width(selection.used)), np.nan)
    values[complete] = features.X.toarray() if issparse(features.X) else features.X[:]
    return selection, values


def n_read_when_mangled(folder, forms, n_trials, seed=0):
    """Count the damaged files that are read. The others must be refused with a message."""
    rng, n_read = random.Random(seed), 0
    for _ in range(n_trials):
        try:
            selection, values = read(folder, mutate(rng.choice(forms), rng))
        except Mistake:
            continue
        assert len(values) == selection.survey.n_rows
        n_read += 1
    return n_read


def mutate(content, rng):
    pieces = [*(bytes([c]) for c in b',;\t "\n\r#.-0e\x00\xff'), b"NA", b"word", b'""', b"\n\n"]
    data = bytearray(content if isinstance(content, bytes) else content.encode())
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(data) + 1)
        data[at : at + rng.choice([0, 0, 1, 1, 5, 40])] = rng.choice([b"", *pieces])
    return bytes(data)
