"""Which route a shape takes, and the sizes that the fused kernels are compiled for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from gpucluster.backend.cuda.programs import Program, ceil_div
from gpucluster.backend.records import PassName, Scatter

Route: TypeAlias = Literal["fused", "screen", "products"]

WIDEST_FUSED = 64  # a float64 row then fills half of a thread's registers
WIDEST_FUSED_FULL = 32  # a row and its difference from a mean then fill as many
# Each block has partial sums for every slot. Past this K d^2, too few blocks fit in memory to keep
# ahead of a product, whose cost for a row and a slot hardly depends on d.
MOST_FUSED_WORK = 1 << 24


def choose_route(
    n_features: int, n_slots: int, scatter: Scatter | None, name: PassName = "assign"
) -> Route:
    """Pick how a pass runs. `scatter` is the form of its second moments or whiteners.

    ``"fused"`` holds a row in registers. Wider rows are multiplied: in half precision to
    ``"screen"`` for the nearest centre, and as full ``"products"`` for the other passes. Every
    route reads half-precision rows, and every assign pass can reseed, so neither plays a part.
    """
    if scatter == "full":
        fits = n_features <= WIDEST_FUSED_FULL
    else:
        fits = n_features <= WIDEST_FUSED and n_slots * n_features**2 <= MOST_FUSED_WORK
    return "fused" if fits else "screen" if name == "assign" else "products"


@dataclass(frozen=True)
class Layout:
    """One build of a fused pass. The sources assert that their sizes are the ones given here."""

    name: PassName
    dtype: np.dtype
    n_features: int
    scatter: Scatter | None
    half: str | None = None  # the format of rows that are stored in half precision

    @property
    def width(self) -> int:
        """The features padded to whole vector loads, so that few builds serve every d."""
        return 2 if self.n_features <= 2 else 4 * ceil_div(self.n_features, 4)

    @property
    def threads(self) -> int:
        return 128 if self._row_bytes <= 128 else 64

    @property
    def rows_per_thread(self) -> int:
        """More rows share each load of a slot, as far as 48 KB of shared memory allows."""
        if self.name == "assign":
            return 4 if self._row_bytes <= 16 else 2 if self._row_bytes <= 80 else 1
        return 2 if self.dtype == np.float32 and self._row_bytes <= 48 else 1

    @property
    def tile_rows(self) -> int:
        return self.threads * self.rows_per_thread

    @property
    def triangular(self) -> bool:
        return self.name == "gaussian" and self.scatter == "full"

    @property
    def n_tallies(self) -> int:
        """Sums for each slot beside its moments."""
        return 2 if self.name == "assign" else 0

    @property
    def n_scalars(self) -> int:
        """Sums for each model."""
        return {"assign": 0, "gaussian": 3, "fuzzy": 2}[self.name]

    @property
    def partial_values(self) -> int:
        """Eight-byte partial sums that a block keeps for one slot."""
        patches = self._n_squares if self.scatter == "full" else self.width // self._span
        return patches * self._moment_values(self._span)

    @property
    def slot_bytes(self) -> int:
        shape = self._n_squares * self._span**2 if self.triangular else self.width
        return 16 * ceil_div((self.width + shape + 1) * self.dtype.itemsize + 4, 16)

    @cached_property
    def program(self) -> Program:
        return Program.of(
            f"{self.name}.cu",
            self.dtype,
            self.half,
            WIDTH=self.width,
            THREADS=self.threads,
            ROWS_PER_THREAD=self.rows_per_thread,
            SCATTER=str(self.scatter).upper(),
            TRIANGULAR=int(self.triangular),
            TALLIES=self.n_tallies,
            SCALARS=self.n_scalars,
            SLOT_BYTES=self.slot_bytes,
            PARTIAL_BYTES=8 * self.partial_values,
        )

    @property
    def _span(self) -> int:
        return min(self.width, 4)

    @property
    def _n_squares(self) -> int:
        """Squares of a span by a span that cover a triangular matrix."""
        spans = self.width // self._span
        return spans * (spans + 1) // 2

    @property
    def _row_bytes(self) -> int:
        return self.width * self.dtype.itemsize

    def _moment_values(self, d: int) -> int:
        return 1 + self.n_tallies + d + {None: 0, "diagonal": d, "full": d * d}[self.scatter]
