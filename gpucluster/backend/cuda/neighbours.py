"""The neighbours pass on a device: one launch for each round of visits."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpucluster.backend.cuda.programs import Program
from gpucluster.backend.neighbours import TASK_QUERIES, Neighbours, Round, Search


def neighbours_program(dtype: DTypeLike) -> Program:
    return Program.of("neighbours.cu", dtype, THREADS=TASK_QUERIES)


def add_neighbours(xp: Any, found: Neighbours, search: Search, rounds: Iterable[Round]) -> None:
    kernel = neighbours_program(search.X.dtype).kernel(xp, "meet")
    sizes = np.int32(search.X.shape[1]), np.int32(found.squares.shape[1])
    for visits in rounds:
        arguments = *search, *visits, *sizes, found.positions, found.squares
        kernel((len(visits.tasks),), (TASK_QUERIES,), arguments)
