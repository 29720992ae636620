// Reseeding in the fused pass.
//
// Each warp of the assign pass leaves the farthest row of its strand: the rows that it has seen.
// When a row is taken, only its strand is searched for the next, so no cost of a row is stored.
#pragma once
#include "gains.cuh"
#include "moments.cuh"

constexpr int WARPS = THREADS / WARP;
static_assert(sizeof(Pick) == 16, "the host allocates 16 bytes for each strand");

// The work of the one block that reseeds a model.
struct Reseeding {
  Rows rows;
  Weights weights;
  Model model;
  const Partial* partials;  // (n_blocks, K)
  Pick* farthest;           // (n_blocks, WARPS): of each strand
  int n_blocks, K;
  Gains gains;

  // The first empty slot among k, k + WARPS and so on. The whole warp must call it.
  __device__ int empty_from(int k) const {
    for (; k < model.n_slots; k += WARPS) {
      unsigned filled = 0;
      for (int start = 0; !filled && start < n_blocks; start += WARP) {
        const Index block = min(start + int(threadIdx.x % WARP), n_blocks - 1);
        filled = __ballot_sync(ALL_LANES, partials[block * K + k].patches[0][COUNT].sum > 0);
      }
      if (!filled) break;
    }
    return k;
  }

  // A row's nearest slot and its squared distance, with the bits that the pass found.
  __device__ Pick nearest(Index row) const {
    Pick best{infinity(), 0};
#pragma unroll 1  // or this rare work would set the registers of all the launch's blocks
    for (int k = 0; k < model.n_slots; ++k) {
      Real square = 0;
#pragma unroll 4
      for (int j = 0; j < rows.d; ++j) {
        const Real z = rows.row(row)[j] - model.slots[k].centre[j];
        square = fma(z, z, square);
      }
      best.meet({square, k});
    }
    return best;
  }

  // Replace a row that was taken by the next of its strand. The whole block must call it.
  __device__ void replace(const Pick& taken) const {
    const int block = taken.at / TILE_ROWS % n_blocks, warp = taken.at % THREADS / WARP;
    Pick next = no_row();
    for (Index run = threadIdx.x / WARP;; run += WARPS) {
      const Index start = (run / ROWS_PER_THREAD * n_blocks + block) * TILE_ROWS;
      const Index row = start + run % ROWS_PER_THREAD * THREADS + warp * WARP + threadIdx.x % WARP;
      if (row >= rows.n) break;
      if (weights.of(blockIdx.x, row, rows.n) == 0) continue;
      const Pick pick{-nearest(row).score, row};
      if (taken.precedes(pick)) next.meet(pick);
    }
    next = first_in_block(next);
    const int strand = block * WARPS + warp;
    if (strand % THREADS == threadIdx.x) farthest[strand] = next;  // the thread that reads it
  }

  __device__ void run() const {
    for (int k = threadIdx.x; k < K; k += THREADS) gains.counts[k] = 0;
    for (Index at = threadIdx.x; at < Index(K) * rows.d; at += THREADS) gains.first[at] = 0;
    Pick taken = no_row();
    for (int own = empty_from(threadIdx.x / WARP);;) {
      const int taker = first_in_block({0, own}).at;
      if (taker >= model.n_slots) return;
      if (taker == own) own = empty_from(own + WARPS);

      if (taken.at >= 0) replace(taken);
      taken = no_row();
      for (int at = threadIdx.x; at < n_blocks * WARPS; at += THREADS) taken.meet(farthest[at]);
      taken = first_in_block(taken);
      if (taken.at < 0) return;  // there are fewer distinct rows than clusters
      const double weight = weights.of(blockIdx.x, taken.at, rows.n);
      gains.add(model.slots[taker].label, rows, taken.at, weight);
      gains.add(model.slots[nearest(taken.at).at].label, rows, taken.at, -weight);
    }
  }
};

// `finish`, after a block for each model that finds what its clusters gain by reseeding.
extern "C" __global__ void __launch_bounds__(THREADS, 1) finish_and_reseed(
    const Partial* partials, const double* warp_totals, const int* places, const int* n_active,
    Index P, int n_blocks, int K, int d, int lanes, double* totals,                // see finish
    const Stored* X, const Real* origin, const Real* scales, Index n,              // see Matrix
    const Slot* slots,                                                             // see Model
    const Real* weights, const bool* masks, Index model_stride, Index row_stride,  // see Weights
    Pick* farthest,  // (P, n_blocks, WARPS), from `sums`
    const double* points, const double* offset, double* counts, double* first,  // see Gains
    const Index* ranges                                                         // see Range
) {
  if (blockIdx.x >= P) {
    return add_blocks(
        blockIdx.x - P, partials, warp_totals, places, n_active, P, n_blocks, K, d, lanes, totals);
  }
  const Index own = Index(blockIdx.x) * K;
  const Range range(ranges, blockIdx.x, n);
  Reseeding{{Matrix{X, origin, scales, n, d}.within(range)},
            Weights{weights, masks, model_stride, row_stride}.within(range),
            {slots, n_active, K}, partials + own * n_blocks,
            farthest + Index(blockIdx.x) * n_blocks * WARPS, n_blocks, K,
            {points + own * d, offset, counts + own, first + own * d}}
      .run();
}
