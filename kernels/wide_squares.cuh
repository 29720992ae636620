// The squared distance of every row from every slot, for the Gaussian and fuzzy passes.
#pragma once
#include "wide.cuh"

// |x|^2 + |c|^2 - 2 x.c is trusted while it loses no more than three bits to cancellation.
constexpr Real LEAST_UNCANCELLED = 0.125;

// Turn products into squared distances, in place. A pair for which the expansion cancels, as a row
// and its own centre do in a tight cluster, is computed again from differences by the whole warp.
// With scales, every norm, product and distance is that of the scaled features.
extern "C" __global__ void __launch_bounds__(THREADS) distances(
    const Real* X, Index n, int d,
    const Real* centres,       // (S, d)
    const Real* scales,        // (S, d) or null
    const Real* row_norms,     // (S, n) with scales, else (n,)
    const Real* lengths,       // (S,): |c|, or -1 in an unused slot
    Real* products             // (S, n) in and out; unused slots are left alone
) {
  const Index slot = blockIdx.x;
  if (lengths[slot] < 0) return;
  const Real centre_norm = lengths[slot] * lengths[slot];
  const Real* own_scales = scales ? scales + slot * d : nullptr;
  const int lane = threadIdx.x % WARP;
  const Index stride = Index(gridDim.y) * THREADS;

  for (Index row = Index(blockIdx.y) * THREADS + threadIdx.x; row - lane < n; row += stride) {
    Real square = infinity();
    bool cancelled = false;
    if (row < n) {
      const Real norms = row_norms[scales ? slot * n + row : row] + centre_norm;
      square = norms - 2 * products[slot * n + row];
      cancelled = !(square > LEAST_UNCANCELLED * norms);  // an overflow counts too
    }
    for (unsigned left = __ballot_sync(ALL_LANES, cancelled); left; left &= left - 1) {
      const int asking = __ffs(left) - 1;
      const Real* x = X + (row - lane + asking) * d;
      const Real exact = warp_distance(x, centres + slot * d, d, own_scales);
      if (lane == asking) square = exact;
    }
    if (row < n) products[slot * n + row] = square;
  }
}

// |(x - mean) W|^2 for upper triangular W: a matrix product that is never written out. It takes
// differences first, so nothing cancels. A block has one slot (grid x), and strides over runs of
// THREADS rows (y). Each thread holds 8 rows by 4 columns of a panel of the product.
extern "C" __global__ void __launch_bounds__(THREADS, 1) whitened_distances(
    const Real* X, Index n, int d,
    const Real* means,      // (S, d)
    const Real* whiteners,  // (S, d, d)
    const Real* lengths,    // (S,): negative in an unused slot
    Real* squares           // (S, n) out; unused slots are left alone
) {
  constexpr int PANEL = WARP, QUADS = PANEL / 4, OWN_ROWS = QUADS, ROW_STEP = THREADS / QUADS;
  constexpr int PIECE = sizeof(Real) == 4 ? PANEL : PANEL / 2;  // features in shared memory at once
  __shared__ Quad z[THREADS][PIECE / 4 + 1];                    // the odd length spreads the banks
  __shared__ Quad w[PIECE][QUADS];
  const Index slot = blockIdx.x;
  if (lengths[slot] < 0) return;
  const Real *mean = means + slot * d, *W = whiteners + slot * d * d;
  const int quad = threadIdx.x % QUADS, first_row = threadIdx.x / QUADS;

  for (Index start = Index(blockIdx.y) * THREADS; start < n; start += Index(gridDim.y) * THREADS) {
    Real totals[OWN_ROWS] = {};
    for (int panel = 0; panel < d; panel += PANEL) {
      Real y[OWN_ROWS][4] = {};
      for (int piece = 0; piece < min(d, panel + PANEL); piece += PIECE) {
        __syncthreads();  // the previous piece is no longer read
        const int own = threadIdx.x % PIECE, feature = piece + own;
        const Real centre = feature < d ? mean[feature] : 0;
#pragma unroll 8
        for (int row = threadIdx.x / PIECE; row < THREADS; row += THREADS / PIECE) {
          const bool inside = start + row < n && feature < d;
          z[row][own / 4].at[own % 4] = inside ? X[(start + row) * d + feature] - centre : 0;
        }
        for (int at = threadIdx.x; at < PIECE * PANEL; at += THREADS) {
          const int i = piece + at / PANEL, j = panel + at % PANEL;
          w[at / PANEL][at % PANEL / 4].at[at % 4] = i <= j && j < d ? W[Index(i) * d + j] : 0;
        }
        __syncthreads();  // this piece is complete

#pragma unroll 1
        for (int q = 0; 4 * q < min(PIECE, d - piece); ++q) {
          const Quad lines[4] = {
              w[4 * q][quad], w[4 * q + 1][quad], w[4 * q + 2][quad], w[4 * q + 3][quad]};
#pragma unroll
          for (int r = 0; r < OWN_ROWS; ++r) {
            const Quad part = z[first_row + r * ROW_STEP][q];
#pragma unroll
            for (int at = 0; at < 16; ++at) {
              y[r][at % 4] = fma(part.at[at / 4], lines[at / 4].at[at % 4], y[r][at % 4]);
            }
          }
        }
      }
#pragma unroll
      for (int at = 0; at < OWN_ROWS * 4; ++at) {
        totals[at / 4] = fma(y[at / 4][at % 4], y[at / 4][at % 4], totals[at / 4]);
      }
    }
#pragma unroll
    for (int r = 0; r < OWN_ROWS; ++r) {
      const Real total = group_sum(totals[r], QUADS);
      const Index row = start + first_row + r * ROW_STEP;
      if (quad == r && row < n) squares[slot * n + row] = total;
    }
  }
}
