// Reseeding from stored costs. Each thread keeps the farthest row of its strand, which is every
// THREADS-th row. When a row is taken, the whole block searches that strand for the next.
#pragma once
#include "gains.cuh"
#include "wide_buckets.cuh"

// A block for each model. It reads no row's cost unless a cluster is empty.
extern "C" __global__ void __launch_bounds__(THREADS, 1) reseed(
    const Stored* X, const Real* origin, const Real* scales, Index n, int d,       // see Matrix
    const Real* weights, const bool* masks, Index model_stride, Index row_stride,  // see Weights
    const Index* ranges,  // see Range
    const int* labels, const Real* costs,  // (P, n)
    const Bucket* buckets,                 // (P, K)
    const Real* lengths,                   // (P, K): negative in an unused slot
    int K,
    const double* points, const double* offset, double* counts, double* first  // see Gains
) {
  const Range range(ranges, blockIdx.x, n);
  const Matrix rows = Matrix{X, origin, scales, n, d}.within(range);
  const Weights row_weights = Weights{weights, masks, model_stride, row_stride}.within(range);
  const Index model = blockIdx.x, slots = model * K;
  const Gains gains{points + slots * d, offset, counts + slots, first + slots * d};
  const auto farthest_after = [&](const Pick& taken, Index start, Index stride) {
    Pick next = no_row();
#pragma unroll 4
    for (Index row = start; row < range.n; row += stride) {
      const Pick pick{-costs[model * n + row], row};
      if (row_weights.of(model, row, n) > 0 && taken.precedes(pick)) next.meet(pick);
    }
    return next;
  };

  Pick own = no_row(), taken{-infinity(), -1};
  for (int k = threadIdx.x;;) {
    while (k < K && (lengths[slots + k] < 0 || buckets[slots + k].size)) k += THREADS;
    const int taker = first_in_block({0, k}).at;
    if (taker >= K) return;
    if (taker == k) k += THREADS;

    if (taken.at < 0) {
      own = farthest_after(taken, threadIdx.x, THREADS);
    } else {
      const int strand = taken.at % THREADS;
      const Pick next =
          first_in_block(farthest_after(taken, strand + threadIdx.x * THREADS, THREADS * THREADS));
      if (strand == threadIdx.x) own = next;
    }
    taken = first_in_block(own);
    if (taken.at < 0) return;  // there are fewer distinct rows than clusters
    const double weight = row_weights.of(model, taken.at, n);
    gains.add(taker, rows, taken.at, weight);
    gains.add(labels[model * n + taken.at], rows, taken.at, -weight);
  }
}
