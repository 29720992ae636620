// The result of a pass is one buffer of contiguous arrays, which the updates read as they are:
// the tallies (n_tallies, S), of which the count is first; the first moments (S, d); the second
// moments (S, d) or (S, d, d), if any; and the scalars (n_scalars, P).
#pragma once
#include "numbers.cuh"

enum Scatter { NONE, DIAGONAL, FULL };

// The position of this block in arrays of partial sums, which have shape (grid x, grid y, ...).
__device__ __forceinline__ Index block_number() {
  return Index(blockIdx.x) * gridDim.y + blockIdx.y;
}

// What stands at a position in that buffer.
struct Entry {
  enum { TALLY, FIRST, SECOND, SCALAR, BEYOND } kind;
  Index owner;  // its slot, or for a scalar its model
  int i, j;     // its number or features. With i <= j, full moments come out exactly symmetric.

  __device__ Entry(Index at, Index S, Index P, int d, int n_tallies, int scatter, int n_scalars) {
    const Index size = scatter == FULL ? Index(d) * d : scatter == DIAGONAL ? d : 0;
    if (at < n_tallies * S) {
      kind = TALLY, owner = at % S, i = j = at / S;
    } else if ((at -= n_tallies * S) < S * d) {
      kind = FIRST, owner = at / d, i = j = at % d;
    } else if ((at -= S * d) < S * size) {
      const int column = at % d, line = scatter == FULL ? at / d % d : column;
      kind = SECOND, owner = at / size, i = min(line, column), j = max(line, column);
    } else {
      at -= S * size;
      kind = at < n_scalars * P ? SCALAR : BEYOND, owner = at % P, i = j = at / P;
    }
  }
};
