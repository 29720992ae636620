// Compressed sparse rows. Both kernels wait on scattered reads, not on their float64 arithmetic,
// and add in the order of the stored values, so their results are repeatable.

#include "numbers.cuh"

// products = X factors, one thread to an entry: neighbours read neighbouring factors.
extern "C" __global__ void product(
    const Real* values, const int* columns,
    const Index* starts,  // (n_rows + 1)
    Index n_rows,
    const double* factors,  // (d, width)
    Index width,
    double* products  // (n_rows, width) out
) {
  const Index entry = Index(blockIdx.x) * blockDim.x + threadIdx.x, row = entry / width;
  if (row >= n_rows) return;
  double sum = 0;
  for (Index at = starts[row]; at < starts[row + 1]; ++at) {
    sum += values[at] * factors[columns[at] * width + entry % width];
  }
  products[entry] = sum;
}

// sums[model, label] += weight * row. One warp to a slot takes its rows in turn, and a row has no
// column twice, so no two lanes meet.
extern "C" __global__ void add_rows(
    const Real* values, const int* columns,
    const Index* starts,  // (n_rows + 1)
    Index n_rows,
    const int* labels,      // (P, n_rows)
    const double* weights,  // (P, n_rows)
    int n_slots, Index d,
    double* sums  // (P, n_slots, d), added to
) {
  const Index own = Index(blockIdx.x / n_slots) * n_rows;
  const int slot = blockIdx.x % n_slots, lane = threadIdx.x;
  double* sum = sums + Index(blockIdx.x) * d;
  for (Index first = 0; first < n_rows; first += WARP) {
    const bool member = first + lane < n_rows && labels[own + first + lane] == slot;
    for (unsigned rest = __ballot_sync(ALL_LANES, member); rest; rest &= rest - 1) {
      const Index row = first + __ffs(rest) - 1;
      for (Index at = starts[row] + lane; at < starts[row + 1]; at += WARP) {
        sum[columns[at]] += weights[own + row] * values[at];
      }
      __syncthreads();  // the next row may have the same columns
    }
  }
}
