"""`describe`: label rows a block at a time, and say what sets each cluster apart."""

import operator
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from gpucluster.backend.memory import spans
from gpucluster.data import is_lazy
from gpucluster.data.sparse import is_sparse
from gpucluster.data.validation import RowError
from gpucluster.report.contrast import description
from gpucluster.report.description import Description
from gpucluster.report.extra import Extra
from gpucluster.report.space import Space
from gpucluster.report.subject import Subject, as_columns, numbers_of, others_of, take
from gpucluster.report.tally import Tally
from gpucluster.tables.roles import MOST_LOOSE_COLUMNS

BLOCK_VALUES = 1 << 20
FAN_IN = 8


def describe(model: Any, X: Any, *, extra: Any = None) -> Description:
    """Say what each cluster is: its size, the columns that set it apart, and its typical rows.

    Parameters
    ----------
    model : fitted estimator, or a pipeline that ends in one
        The fitted model.
    X : array-like of shape (n_samples, n_features)
        Anything that the model can label. It is read a block at a time, and figures are in its
        units. If the model was fitted on named columns, a frame's other columns count as `extra`.
    extra : frame, mapping of columns or one column, default=None
        More about the same rows, such as a category, a price, or the text behind each vector.
        Each is reported for every cluster, whether or not it sets the cluster apart.

    Returns
    -------
    Description
        It prints as a table, shows as one in a notebook, and has `to_frame`.

    Notes
    -----
    Columns and values are ranked by their correlation r with being in the cluster. To be reported,
    a mean has to differ by 0.2 standard deviations, and a value's share by 10 points, in at least
    three rows. After a cluster's first trait, r times the square root of the number of rows must
    also be 4 or more. A cluster that lies amid the others may have no such column. It is then given
    the column in which the others are farthest from it.

    Distances are the model's own for a model of centres, after any scaler. For a mixture or
    `AutoCluster`, columns are standardised. The centre of a curved cluster may lie outside it, and
    its typical rows are then those on the inside of the curve. Missing values are passed over, and
    a row with fewer of them counts as more typical.

    Whole numbers in an extra column count as amounts or as names, whichever tells more. Text with
    over 2,000 distinct values gives only examples. Printed text loses its control characters, and
    markup is shown as text.

    Columns without names are counted from 1. Over 20 dense columns that have no names, or pandas'
    0, 1, 2, are taken for a vector, and printing then shows examples in place of traits. A column
    that a pipeline encodes is reported once.

    Examples
    --------
    >>> import polars as pl
    >>> from gpucluster import KMeans, describe
    >>> shoppers = pl.DataFrame({"spend": [9, 10, 11, 49, 50, 51]})
    >>> model = KMeans(2, init=[[0], [60]]).fit(shoppers)
    >>> found = describe(model, shoppers, extra={"town": ["Ayr"] * 3 + ["Ely"] * 3})
    >>> print(found.clusters[1].traits[0], "|", found.clusters[1].extra[0])
    spend 50.0 (+40.0) | town: Ely, 100%
    """
    if getattr(extra, "ndim", 1) > 1 and not hasattr(extra, "columns"):
        raise TypeError("extra is a matrix. Name its columns, in a frame or a mapping.")
    subject = Subject.of(model, X)
    asked = {} if extra is None else as_columns(extra)
    table, given = subject.table, subject.aside | asked
    if any(map(is_lazy, given.values())):
        raise TypeError("extra is lazy. Compute it, or make its columns part of the Dask frame X.")
    width = getattr(subject.model, "n_features_in_", table.shape[1])
    if table.shape[1] != width:
        raise ValueError(
            f"X has {table.shape[1]} columns, but the model takes {width}. Pass the model's "
            "columns as X, and any others as extra."
        )
    space = Space.of(subject.model, table)
    if is_lazy(table):
        tally = _tally_blocks(space, subject, given)
    else:
        others = others_of(subject.X, subject.names) | given
        tally = tally_rows(space, table, Extra.of(others, table.shape[0]))
    if not tally.n_rows:
        raise ValueError("X has no rows. Pass the rows to describe.")
    names, sources = subject.titles, subject.sources
    scaled = {j: s.column for j, s in sources.items() if s.whole and s.column in tally.extra_sums}
    if scaled:
        tally = _in_own_units(tally, scaled)
        names = [scaled.get(j, name) for j, name in enumerate(names)]
    # pandas numbers the columns that have no names.
    opaque = (
        is_vectors(table)
        and not space.schema
        and subject.names in (None, list(map(str, range(width))))
    )
    origins = {names[j]: source.column for j, source in sources.items()}
    return description(space, tally, names, opaque, origins, list(map(str, asked)))


def is_vectors(table: Any) -> bool:
    """Say whether columns without names are too many to mean anything one by one."""
    return table.shape[1] > MOST_LOOSE_COLUMNS and not is_sparse(table)


def tally_rows(space: Space, table: Any, extra: Extra, labels: Any = None) -> Tally:
    """Count rows that this process can read, in blocks of bounded size."""
    n_rows, width = table.shape
    stored = 1 + table.nnz // max(1, n_rows) if is_sparse(table) else width
    # Each block returns sums as large as the centres, which a smaller block would not repay.
    blocks = spans(n_rows, stored, max(BLOCK_VALUES, space.estimator.n_clusters_ * width))
    tallies = (
        Tally.of(
            space, take(table, at), extra[at], None if labels is None else labels[at], at.start
        )
        for at in blocks
    )
    return reduce(operator.add, tallies, Tally.empty(space.estimator.n_clusters_, width))


def _in_own_units(tally: Tally, sources: dict[int, str]) -> Tally:
    """Put the sums of the user's columns in place of those of their rescaled copies."""
    moved = set(sources.values())
    return replace(
        tally,
        sums=tally.sums.replacing({j: tally.extra_sums[name] for j, name in sources.items()}),
        extra_sums={name: sums for name, sums in tally.extra_sums.items() if name not in moved},
        values={name: counted for name, counted in tally.values.items() if name not in moved},
    )


def _tally_blocks(space: Space, subject: Subject, given: dict[str, Any]) -> Tally:
    """Count the blocks of a Dask array or frame where they are."""
    import dask

    from gpucluster.data.dask.blocks import with_sizes

    blocks = subject.X.to_delayed()
    blocks = blocks[:, 0].tolist() if isinstance(blocks, np.ndarray) else blocks
    extras = [Extra()] * len(blocks)
    if given:
        edges = np.cumsum([0, *with_sizes(subject.table).chunks[0]]).tolist()
        whole = Extra.of(given, edges[-1])
        extras = [whole[edges[i] : edges[i + 1]] for i in range(len(blocks))]
    count = dask.delayed(partial(_tally_block, space, subject.names), traverse=False)
    tallies = [
        count(number, block, dask.delayed(own, traverse=False))
        for number, (block, own) in enumerate(zip(blocks, extras, strict=True))
    ]
    while len(tallies) > 1:
        groups = (tallies[at : at + FAN_IN] for at in range(0, len(tallies), FAN_IN))
        tallies = [dask.delayed(_add)(*group) for group in groups]
    return tallies[0].compute()


def _tally_block(space: Space, names: list[str] | None, number: int, X: Any, extra: Extra) -> Tally:
    if not len(X):
        return Tally.empty(space.estimator.n_clusters_, len(names) if names else X.shape[1])
    try:
        return tally_rows(
            space, numbers_of(X, names, space.schema), Extra.of(others_of(X, names), len(X)) | extra
        )
    except RowError as error:  # the lengths of earlier partitions may be unknown
        raise error.renumbered(error.row, f" in partition {number}") from None


def _add(*tallies: Tally) -> Tally:
    return reduce(operator.add, tallies)
