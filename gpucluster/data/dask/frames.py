"""Keep a Dask frame's rows together with their weights and their results.

Dask promises no order of rows after a merge or a shuffle, and may cut one Parquet file into other
partitions for other columns. So what must go row by row has to be part of one expression.
"""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from gpucluster.backend.records import Array
from gpucluster.data.dask import is_lazy
from gpucluster.data.dask.pairing import APART_ADVICE, beside, persisted_alone, share_rows, unpaired
from gpucluster.data.reading import working_dtype

# A first step of each way that Dask moves rows: by disk, between workers, by tasks, by broadcast.
_SHUFFLING = re.compile(
    r"shuffle-partition|(shuffle|hash-join)-transfer|group-\w+shuffle|inter-broadcastjoin"
)
ORDER_ADVICE = (
    "X comes from a merge or a shuffle, so Dask may order its rows differently each time. Results "
    "for each row may then not line up with the frame. Use "
    "frame.assign(cluster=model.predict(frame[columns])), or frame = frame.persist() first."
)


def shuffles(array: da.Array) -> set[str]:
    """Return the names of the steps behind `array` that leave the order of its rows open."""
    names = {key[0] if isinstance(key, tuple) else key for key in array.dask}
    return {name for name in names if _SHUFFLING.search(str(name))}


class FrameValues(da.Array):
    """The values of a frame, which they remember."""

    frame: Any

    @classmethod
    def of(cls, frame: Any) -> "FrameValues":
        others = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
        if others:
            raise ValueError(
                f"X is not all numbers: see columns {others}. Pass its numeric columns."
            )
        # A nullable column names the dtype of its values; what it lacks becomes NaN.
        dtypes = [getattr(dtype, "numpy_dtype", dtype) for dtype in frame.dtypes]
        numbers = frame.astype(working_dtype(np.result_type(bool, *dtypes)))
        values = recast(cls, numbers.to_dask_array())
        values.frame = numbers
        return values

    def with_weights(self, series: Any) -> tuple[da.Array, da.Array]:
        """Return the rows and a series that shares them, as two cuts from the same blocks."""
        name = "weight" + max(map(str, self.frame.columns), key=len)  # longer than any in use
        weights = beside(self.frame, series.astype(np.float64), series, gaps=False)
        both = self.frame.assign(**{name: weights}).to_dask_array()
        return both[:, :-1].astype(self.dtype), both[:, -1]


def recast(cls: type[Any], array: da.Array) -> Any:
    return cls(array.dask, array.name, array.chunks, meta=array._meta)


@dataclass(frozen=True)
class _ByPartition:
    compute: Callable[[Array], Array]
    name: str
    column: int

    def __call__(self, partition: Any) -> Any:
        result = self.compute(partition.values)[:, self.column]
        return partition.iloc[:, :0].assign(result=result)["result"]

    def __dask_tokenize__(self) -> str:
        return self.name


class FrameResults(da.Array):
    """A result for each row of a frame: an array, which ``frame.assign`` takes as a column.

    Dask calls a column that is callable. This one then answers with an expression in the frame.
    """

    frame: Any
    compute_block: Callable[[Array], Array]
    shuffled: bool
    column = 0

    def __call__(self, target: Any) -> Any:
        if not is_lazy(target):
            if persisted_alone(self.frame):
                warnings.warn(APART_ADVICE, stacklevel=2)
            return self.compute()
        if self.ndim != 1:
            raise ValueError(
                f"A column has one value for each row, but this has {self.shape[1]}. "
                "Assign one at a time, as in frame.assign(first=result[:, 0])."
            )
        apart = not share_rows(self.frame, target)
        if apart and {self.npartitions, self.frame.npartitions} != {target.npartitions}:
            raise unpaired("X is not made from this frame, and is cut into other partitions")
        function = _ByPartition(self.compute_block, self.name, self.column)
        results = self.frame.map_partitions(function, meta=("result", self.dtype))
        return beside(target, results, self.frame, gaps=True)

    def __getitem__(self, index: Any) -> Any:
        """Keep ``result[:, j]`` fit to be a column."""
        match index:
            case (slice(start=None, stop=None, step=None), int() | np.integer() as column):
                one = recast(FrameResults, recast(da.Array, self)[index])
                one.frame, one.compute_block = self.frame, self.compute_block
                one.shuffled, one.column = self.shuffled, int(column)
                return one
        return super().__getitem__(index)

    # Dask asks an array for its keys to compute it, and for its layers to build on it.
    def __dask_keys__(self) -> Any:
        self._warn_of_order()
        return super().__dask_keys__()

    def __dask_layers__(self) -> Any:
        self._warn_of_order()
        return super().__dask_layers__()

    def _warn_of_order(self) -> None:
        if self.shuffled:
            warnings.warn(ORDER_ADVICE, stacklevel=2)


def results_for(source: da.Array, array: da.Array, compute: Callable[[Array], Array]) -> da.Array:
    """Return `array`, which `compute` makes from each block of `source`, as the user gets it."""
    shuffled = bool(shuffles(source))
    if not isinstance(source, FrameValues):
        if shuffled:
            warnings.warn(ORDER_ADVICE, stacklevel=2)
        return array
    results = recast(FrameResults, array)
    results.frame, results.compute_block, results.shuffled = source.frame, compute, shuffled
    return results
