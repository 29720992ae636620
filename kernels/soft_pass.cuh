// A pass in which every row is in part a member of every slot. Its Scorer also offers
//   Real settle(Real weight, Running* scalars)   add to the model's sums; give the row's factor
//   Real membership(Real score)                  the row's membership of a slot, before that factor
#pragma once
#include "moments.cuh"

// Slots whose scores are kept in shared memory. Any further ones are scored a second time.
constexpr int KEPT_SLOTS = 16;

template <typename Scorer>
__device__ __forceinline__ void soft_sums(
    const Rows& rows, const Weights& weights, const Model& model, const Scorer& blank,
    Partial* partials,   // this block's, or null to leave out the moments
    double* warp_totals  // (P, blocks per model, warps, SCALARS) out
) {
  __shared__ Tile tile;
  __shared__ Real memberships[TILE_ROWS][KEPT_SLOTS + 1];  // the odd length avoids bank conflicts
  Running scalars[SCALARS] = {};
  if (!model.n_slots) return;
  if (partials) clear(partials, model.n_slots);

  for (Index start = rows.first_start(); start < rows.n; start += rows.stride()) {
    tile.load(rows, start);
    const Scorers<Scorer> scorers(tile, model, blank, [&](int r, int k, Real score) {
      if (k < KEPT_SLOTS) memberships[own_row(r)][k] = score;
    });
    Real factors[ROWS_PER_THREAD];
#pragma unroll
    for (int r = 0; r < ROWS_PER_THREAD; ++r) {
      const Real weight = weights.of(blockIdx.x, start + own_row(r), rows.n);
      factors[r] = scorers.of[r].settle(weight, scalars);
    }
    if (!partials) continue;

    const int n_rows = rows.count_from(start);
    for (int first = 0; first < model.n_slots; first += KEPT_SLOTS) {
      const int n_slots = min(KEPT_SLOTS, model.n_slots - first);
      if (first > 0) {
        __syncthreads();  // the previous memberships are no longer read
        score_slots<Scorer>(tile, model, first, first + n_slots, [&](int r, int k, Real score) {
          memberships[own_row(r)][k - first] = score;
        });
      }
      for (int k = 0; k < n_slots; ++k) {
#pragma unroll
        for (int r = 0; r < ROWS_PER_THREAD; ++r) {
          Real& membership = memberships[own_row(r)][k];
          membership = factors[r] * scorers.of[r].membership(membership);
        }
      }
      __syncthreads();  // all memberships are written
      const auto walk = [&](Patch& patch, int k, int lane, int lanes) {
        for (int row = lane; row < n_rows; row += lanes) {
          patch.add(tile.rows[row], memberships[row][k]);
        }
      };
      sum_patches(model.slots + first, n_slots, partials + first, WARP, walk);
    }
  }

  double* totals = warp_totals + (block_number() * THREADS + threadIdx.x) / WARP * SCALARS;
#pragma unroll
  for (int s = 0; s < SCALARS; ++s) {
    const double total = group_sum(scalars[s].total(), WARP);
    if (threadIdx.x % WARP == 0) totals[s] = total;
  }
}
