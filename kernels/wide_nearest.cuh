// Find nearest centres from a rounded matrix product, which only screens them.
//
// A slot's score s = |c|^2 / 2 - x.c is half its squared distance, less a constant of the row.
// Rounding puts it in a known interval. Every slot whose interval reaches below the lowest upper
// end is a candidate, and if there are several, their distances are taken from differences. So a
// label depends neither on the product's precision nor on how the rows are tiled.
#pragma once
#include "wide.cuh"

// A warp for each row and model.
extern "C" __global__ void __launch_bounds__(THREADS) nearest(
    const Real* X, Index n, int d,
    const Real* all_centres,  // (P, K, d)
    const Real* all_lengths,  // (P, K): |c|, or -1 in an unused slot
    int P, int K,
    const Real* row_squares,   // (n,)
    const Real* all_products,  // (n, P, K): x.c
    double product_error,      // at most this share of |x| |c|
    int* labels, Real* costs,  // (P, n) out, with `line` between models; costs may be null
    Index line) {
  const Index row = warp_number() / P, model = warp_number() % P;
  if (row >= n) return;
  const int lane = threadIdx.x % WARP;
  const Real *x = X + row * d, *products = all_products + warp_number() * K;
  const Real *centres = all_centres + model * K * d, *lengths = all_lengths + model * K;

  // The second term covers the rounding of |c|^2, and that of the distances themselves.
  const Real row_square = row_squares[row], by_length = Real(product_error) * sqrt(row_square);
  const Real by_squares = (d / WARP + 12) * EPSILON;
  struct Interval {
    Real low, high;
  };
  const auto interval = [&](int k) -> Interval {
    if (k >= K || lengths[k] < 0) return {infinity(), infinity()};
    const Real square = lengths[k] * lengths[k], score = square / 2 - products[k];
    const Real error = by_length * lengths[k] + by_squares * (row_square + square) + UNDERFLOW_LOSS;
    return {fmax(score - error, -infinity()), score + error};  // an overflow makes a candidate
  };

  Real bar = infinity(), least = infinity(), second = infinity();
  int best = 0;
#pragma unroll 4
  for (int k = lane; k < K; k += WARP) {
    const Interval found = interval(k);
    second = fmin(second, fmax(found.low, least));
    best = found.low < least ? k : best;
    least = fmin(least, found.low);
    bar = fmin(bar, found.high);
  }
  for (int offset = WARP / 2; offset > 0; offset /= 2) {
    bar = fmin(bar, __shfl_xor_sync(ALL_LANES, bar, offset));
  }

  Real cost = infinity();
  if (group_sum((least <= bar) + (second <= bar), WARP) == 1) {
    best = group_sum(least <= bar ? best : 0, WARP);
    if (costs) cost = warp_distance(x, centres + Index(best) * d, d);
  } else {
    best = -1;
    for (int first = 0; first < K; first += WARP) {
      const int own = first + lane;
      const bool candidate = own < K && lengths[own] >= 0 && interval(own).low <= bar;
      for (unsigned left = __ballot_sync(ALL_LANES, candidate); left; left &= left - 1) {
        const int k = first + __ffs(left) - 1;
        const Real square = warp_distance(x, centres + Index(k) * d, d);
        if (best < 0 || square < cost) cost = square, best = k;
      }
    }
  }
  if (lane == 0) labels[model * line + row] = max(best, 0);
  if (lane == 0 && costs) costs[model * line + row] = cost;
}
