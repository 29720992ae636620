"""Give each row of a Dask frame its own value from a Dask series.

scikit-learn pairs rows by position, and pandas by index. Here the steps that made the two sides
decide: a filter keeps the index but not the positions, and `reset_index` does the reverse.
"""

import warnings
from itertools import compress
from typing import Any

import numpy as np

_NEW_INDEX = {"ResetIndex", "AssignIndex", "SetIndexBlockwise", "ShiftIndex", "ToTimestamp"}
_NEW_ORDER = {"Sample", "SortValues", "SetIndex"}
REMEDY = (
    "Take both from one Dask frame, as in frame.assign(cluster=model.predict(frame[columns])) or "
    'fit(frame[columns], sample_weight=frame["weight"]). Filter, sort, reset or persist the whole '
    "frame, before you select its columns or after you assign the results."
)
APART_ADVICE = (
    "X and the rows that it is paired with are computed apart, so they go by position. That is "
    f"wrong after a sort, a merge or a shuffle, even one that was persisted. {REMEDY}"
)


def is_frame(X: Any) -> bool:
    """Tell whether X is a Dask frame or series."""
    return hasattr(type(X), "to_dask_array")


def share_rows(frame: Any, other: Any) -> bool:
    """Tell whether two frames or series are made, partition by partition, from one source."""
    from dask.dataframe.dask_expr._expr import are_co_aligned

    return is_frame(other) and are_co_aligned(frame.expr, other.expr)


def persisted_alone(frame: Any) -> bool:
    """Tell whether `frame` was persisted with no other column, in an order of unknown origin.

    Persisting hides a merge or a shuffle, and any other column comes from another computation.
    """
    return any(
        type(step).__name__ == "FromGraph"
        and not step.known_divisions
        and set(step.columns) <= set(frame.columns)
        for step in frame.expr.walk()
    )


def beside(frame: Any, series: Any, source: Any, *, gaps: bool) -> Any:
    """Return `series`, which has the rows of `source`, on the index of `frame`.

    With `gaps`, rows that it lacks get NaN.
    """
    ours, theirs = ({step._name: step for step in side.expr.walk()} for side in (frame, source))
    own = [
        {type(one[name]).__name__ for name in one.keys() - other.keys()}
        for one, other in [(ours, theirs), (theirs, ours)]
    ]
    mapped = ["MapPartitions" in steps for steps in own]  # by a function that may do anything
    if not share_rows(frame, source):
        origin = "apart"
    elif (own[0] | own[1]) & _NEW_INDEX:
        origin = "replaced"
    else:
        origin = "unknown" if any(mapped) else "kept"
    related = ours.keys() & theirs.keys()
    if origin in ("apart", "replaced") and related and (own[0] ^ own[1]) & _NEW_ORDER:
        raise unpaired("one side was sorted or sampled, and the other was not")
    if origin == "apart" or (origin == "replaced" and any(mapped)):
        warnings.warn(APART_ADVICE, stacklevel=2)
    suspects = (True, True) if origin == "apart" else tuple(mapped)
    # A column, and not the index: for that Dask would read or merge the rows a second time.
    rows, meta = frame[list(frame.columns[:1])], (series.name, series.dtype)
    return rows.map_partitions(_matched, series, origin, suspects, gaps, meta=meta)


def _matched(rows: Any, values: Any, origin: str, suspects: tuple[bool, bool], gaps: bool) -> Any:
    """Pair one partition.

    `origin` says what became of the index that the two once shared, and `suspects` which of them
    may have been given a new one unseen.
    """
    if values.index.equals(rows.index):
        return values
    few, many = sorted((rows.index, values.index), key=len)
    alike, within = len(few) == len(many), few.isin(many).all()
    renumbered = any(map(_counts_rows, compress((rows.index, values.index), suspects)))
    if origin == "kept" or (origin == "unknown" and within and not renumbered):
        if not (few.is_unique and many.is_unique):
            cause = "one side was filtered or sorted, and the index repeats labels"
        elif gaps or rows.index.isin(values.index).all():
            return values.reindex(rows.index)
        else:
            cause = "some rows have no value"
    elif not alike:
        cause = f"a partition has {len(rows)} rows but {len(values)} values, and no shared index"
    elif origin == "replaced" or renumbered or not within:
        return values.set_axis(rows.index)
    else:
        cause = "their indexes hold the same labels in different orders"
    raise unpaired(cause)


def unpaired(cause: str) -> ValueError:
    return ValueError(f"The rows and their weights or results cannot be paired: {cause}. {REMEDY}")


def _counts_rows(index: Any) -> bool:
    """Tell whether an index is 0, 1, 2 and so on, as a new one is."""
    return len(index) > 0 and np.array_equal(index, np.arange(len(index)))
