// Reseeding gives a model's empty clusters, in order, the rows that lie farthest from their
// centres. solvers/reseeding.py is the reference. Each route does it in one block for each model.
#pragma once
#include "matrix.cuh"
#include "picks.cuh"

// A row's score is minus its squared distance. One that sits on its centre does not precede this.
__device__ __forceinline__ Pick no_row() { return {0, -1}; }

// The first of the block's picks. The whole block must call it.
__device__ __forceinline__ Pick first_in_block(Pick pick) {
  __shared__ Pick of_warps[THREADS / WARP];
  pick = pick.first_in_warp();
  __syncthreads();  // the previous picks are no longer read
  if (threadIdx.x % WARP == 0) of_warps[threadIdx.x / WARP] = pick;
  __syncthreads();  // every warp has picked
  for (const Pick& other : of_warps) pick.meet(other);
  return pick;
}

// What each cluster of a model gains or loses.
struct Gains {
  const double *points, *offset;  // (K, d) and (d,), as the pass was given them
  double *counts, *first;         // (K,) and (K, d), added to

  // The whole block must call it.
  __device__ void add(Index label, const Matrix& rows, Index row, double weight) const {
    const Matrix::Row x = rows.row(row);
    if (threadIdx.x == 0) counts[label] += weight;
#pragma unroll 1
    for (int j = threadIdx.x; j < rows.d; j += THREADS) {
      first[label * rows.d + j] += weight * (x[j] + offset[j] - points[label * rows.d + j]);
    }
  }
};
