"""Read a file as `gpucluster fit` does, up to the point where it would fit."""

import numpy as np
from scipy.sparse import issparse

from gpucluster.cli.job import read_table
from gpucluster.cli.options import parse
from gpucluster.tables.columns import choose_columns
from gpucluster.tables.features import gather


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
