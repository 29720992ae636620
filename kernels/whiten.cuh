// Factor a covariance as inverse(C) = W W' with W upper triangular, one block to a matrix.
//
// Gaussian elimination on [C | I] gives [D L' | inverse(L)], where C = L D L', and then
// W = inverse(L)' / sqrt(D). Both halves are triangular, so they share the output matrix: C is
// reduced on and above the diagonal while inverse(L) grows below it.
#pragma once
#include "numbers.cuh"

// Only the upper triangle of C is used. Each variance grows by the share `ridge`, and pivot j is
// raised to least(j). The whole block must call it. Each thread writes the diagonal entries j that
// equal its number modulo the block's size.
template <typename Least>
__device__ __forceinline__ void whiten_matrix(
    const double* C, double ridge, Least least, int d, double* W
) {
  const auto pivot = [&](int j) { return fmax(W[j * d + j], least(j)); };

  for (int at = threadIdx.x; at < d * d; at += blockDim.x) {
    const int row = at / d, column = at % d;
    W[at] = row > column ? 0 : C[at] * (row == column ? 1 + ridge : 1);
  }
  __syncthreads();  // the copy is complete

  // Step j reads row j and writes the rows below it.
  for (int j = 0; j < d - 1; ++j) {
    const double reciprocal = 1 / pivot(j);
    for (int at = (j + 1) * d + threadIdx.x; at < d * d; at += blockDim.x) {
      const int row = at / d, column = at % d;
      if (column <= j || column >= row) {
        W[at] -= W[j * d + row] * reciprocal * (column == j ? 1 : W[j * d + column]);
      }
    }
    __syncthreads();  // row j + 1 is final
  }

  for (int at = threadIdx.x; at < d * d; at += blockDim.x) {
    const int row = at / d, column = at % d;
    if (column < row) {
      W[column * d + row] = W[at] / sqrt(pivot(row));
      W[at] = 0;
    }
  }
  __syncthreads();  // the pivots are no longer read
  for (int j = threadIdx.x; j < d; j += blockDim.x) W[j * d + j] = 1 / sqrt(pivot(j));
}

extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) whiten(
    const double* covariances,   // (matrices, d, d)
    const double* least_pivots,  // (matrices, d)
    int d,
    double* whiteners  // (matrices, d, d) out
) {
  const long long matrix = blockIdx.x;
  const double* least = least_pivots + matrix * d;
  const auto least_at = [&](int j) { return least[j]; };
  whiten_matrix(covariances + matrix * d * d, 0, least_at, d, whiteners + matrix * d * d);
}
