// Find nearest centres from a half-precision matrix product, which only screens them.
//
// A slot's score s = |c|^2 / 2 - x.c is half its squared distance, less a constant of the row.
// Rounding puts it in a known interval. Every slot whose interval reaches below the lowest upper
// end is a candidate, and if there are several, their distances are taken from differences. So a
// label depends neither on the product's precision nor on how the rows are tiled.
#pragma once
#include "wide.cuh"

// Rows and centres enter the product at this length. No value then overflows float16, and one that
// underflows is less than 2^-24 of the length, whatever the units of the rows are.
constexpr float SCREEN_LENGTH = 1024;

// Write a vector of this squared length at SCREEN_LENGTH, padded with zeros to `width` values, and
// return its length, or a bound on it if it is tiny. The whole warp must call it.
template <typename Row, typename T>
__device__ __forceinline__ Real narrow(const Row& x, T square, int d, int width, Float16* out) {
  const Real length = sqrt(fmax(square, T(UNDERFLOW_LOSS))), factor = SCREEN_LENGTH / length;
  for (int j = threadIdx.x % WARP; j < width; j += WARP) {
    out[j].bits = to_float16(j < d ? x[j] * factor : 0);
  }
  return length;
}

// A warp for each row.
extern "C" __global__ void __launch_bounds__(THREADS) narrow_rows(
    const Stored* X, const Real* origin, const Real* scales, Index n, int d,  // see Matrix
    int width,
    Float16* narrowed,  // (n, width) out
    Real* lengths       // (n,) out
) {
  const Index row = warp_number();
  if (row >= n) return;
  const Matrix::Row x = Matrix{X, origin, scales, n, d}.row(row);
  Real part = 0;
  for (int j = threadIdx.x % WARP; j < d; j += WARP) part = fma(x[j], x[j], part);
  const Real length = narrow(x, group_sum(part, WARP), d, width, narrowed + row * width);
  if (threadIdx.x % WARP == 0) lengths[row] = length;
}

// A warp for each row and model.
extern "C" __global__ void __launch_bounds__(THREADS) nearest(
    const Stored* X, const Real* origin, const Real* scales, Index n, int d,  // see Matrix
    const Real* all_centres,  // (P, K, d)
    const Real* all_lengths,  // (P, K): |c|, or -1 in an unused slot
    int P, int K,
    const Real* row_lengths,    // (n,)
    const float* all_products,  // (n, P, K), of the narrowed rows and centres
    double product_error,       // at most this fraction of the product of their lengths
    int* labels, Real* costs,  // (P, n) out, with `line` between models; costs may be null
    Index line,
    const Index* ranges  // see Range. With them there are no products, and every slot is measured
) {
  const Index row = warp_number() / P, model = warp_number() % P;
  const Range range(ranges, model, n);
  if (row >= range.n) return;
  const int lane = threadIdx.x % WARP;
  const Matrix::Row x = Matrix{X, origin, scales, n, d}.row(range.start + row);
  const float* products = ranges ? nullptr : all_products + warp_number() * K;
  const Real *centres = all_centres + model * K * d, *lengths = all_lengths + model * K;

  // The second term covers the rounding of |c|^2, and that of the distances themselves.
  const Real row_length = ranges ? 0 : row_lengths[row], row_square = row_length * row_length;
  const Real by_length = Real(product_error) * row_length, by_squares = (d / WARP + 12) * EPSILON;
  const Real widening = row_length / (SCREEN_LENGTH * SCREEN_LENGTH);
  struct Interval {
    Real low, high;
  };
  const auto interval = [&](int k) -> Interval {
    if (k >= K || lengths[k] < 0) return {infinity(), infinity()};
    if (ranges) return {0, 0};
    const Real square = lengths[k] * lengths[k];
    const Real score = square / 2 - products[k] * widening * lengths[k];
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
