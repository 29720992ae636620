// The gaussian pass: a slot's squared distance is |(x - mean) W|^2.
#include "posterior.cuh"
#include "soft_pass.cuh"

static_assert(SCALARS == Posterior::N_SCALARS, "the host allocates SCALARS for each warp");

// Unrolling a wide triangle whole makes the compiler load so far ahead that registers spill.
constexpr bool NARROW = WIDTH * sizeof(Real) <= 32;

// |(x - mean) W|^2, a span of W's columns at a time.
__device__ __forceinline__ void add_whitened_squares(
    const OwnRows& x, const Slot& slot, OwnScores& squares) {
  OwnRows z;
  for_features(slot.centre, [&](int r, int j, Real mean) { z[r][j] = x[r][j] - mean; });

#pragma unroll(NARROW ? SPANS : 1)
  for (int b = 0; b < SPANS; ++b) {
    const Real* columns = slot.shape + square_number(0, b) * SPAN * SPAN;
    Real y[ROWS_PER_THREAD][SPAN] = {};
#pragma unroll
    for (int i = 0; i < WIDTH; ++i) {
      if (i / SPAN > b) break;
      Real w[SPAN];
      fetch(columns + i * SPAN, w);
#pragma unroll
      for (int at = 0; at < ROWS_PER_THREAD * SPAN; ++at) {
        const int r = at / SPAN, j = at % SPAN;
        if (!NARROW || i <= b * SPAN + j) y[r][j] = fma(z[r][i], w[j], y[r][j]);
      }
    }
#pragma unroll
    for (int at = 0; at < ROWS_PER_THREAD * SPAN; ++at) {
      const int r = at / SPAN, j = at % SPAN;
      squares[r] = fma(y[r][j], y[r][j], squares[r]);
    }
  }
}

struct SlotPosterior : Posterior {
  __device__ __forceinline__ static void score(const OwnRows& x, const Slot& slot, OwnScores& s) {
    OwnScores squares = {};
    if constexpr (TRIANGULAR) {
      add_whitened_squares(x, slot, squares);
    } else {
      squared_distances<true>(x, slot.centre, squares, slot.shape);
    }
#pragma unroll
    for (int r = 0; r < ROWS_PER_THREAD; ++r) s[r] = score_of(squares[r], slot.level);
  }
};

extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT_BLOCKS) sums(
    const Stored* X, const Real* origin, const Real* scales, Index n, int d,       // see Matrix
    const Slot* slots, const int* n_active, int K,                                 // see Model
    const Real* weights, const bool* masks, Index model_stride, Index row_stride,  // see Weights
    Partial* partials,   // (P, blocks per model, K) out; null to leave out the moments
    double* warp_totals  // see soft_sums
) {
  const Rows rows{X, origin, scales, n, d};
  soft_sums(rows, {weights, masks, model_stride, row_stride}, Model(slots, n_active, K),
            SlotPosterior{Posterior::blank()}, partials ? partials + block_number() * K : nullptr,
            warp_totals);
}

extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT_BLOCKS) rows(
    const Stored* X, const Real* origin, const Real* scales, Index n, int d,  // see Matrix
    const Slot* slots, const int* n_active, int K,                            // see Model
    int* labels, Real* costs  // (P, n) out
) {
  const Model model(slots, n_active, K);
  write_rows({X, origin, scales, n, d}, model, labels, costs, [&](const Tile& tile) {
    return Scorers<SlotPosterior>(tile, model, {Posterior::blank()});
  });
}
