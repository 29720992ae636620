// Turn each row's squared distances into weighted memberships, in place, or a label and a cost.
// The blocks of a model (grid x) stride over the rows (y), a thread to each.
#pragma once
#include "membership.cuh"
#include "posterior.cuh"
#include "wide.cuh"

static_assert(SCALARS >= Posterior::N_SCALARS && SCALARS >= Membership::N_SCALARS, "room for all");

struct Squares {
  Real* squares;  // (P, K, n) in and out
  Index n;
  int K;
  const Real* lengths;  // (P, K): negative in an unused slot
  Weights weights;
  bool keep_r;
  double* warp_totals;  // (P, blocks per model, WARPS, SCALARS), added to
  int* labels;          // (P, n) out, with `line` between models; or null to sum instead
  Real* costs;          // likewise
  Index line;
};

// score(square, slot) gives what the Scorer meets.
template <typename Scorer, typename Score>
__device__ __forceinline__ void apportion(const Squares& in, const Scorer& blank, Score score) {
  const Index model = blockIdx.x, slots = model * in.K, stride = Index(gridDim.y) * THREADS;
  Running scalars[SCALARS] = {};
  for (Index row = Index(blockIdx.y) * THREADS + threadIdx.x; row < in.n; row += stride) {
    Real* squares = in.squares + slots * in.n + row;
    Scorer scorer = blank;
    for (int k = 0; k < in.K; ++k) {
      if (in.lengths[slots + k] >= 0) scorer.meet(score(squares[k * in.n], slots + k), k);
    }
    if (in.labels) {
      in.labels[model * in.line + row] = scorer.best;
      in.costs[model * in.line + row] = scorer.cost();
      continue;
    }
    const Real factor = scorer.settle(in.weights.of(model, row, in.n), scalars);
    for (int k = 0; in.keep_r && k < in.K; ++k) {
      Real& value = squares[k * in.n];
      value = in.lengths[slots + k] >= 0 ? factor * scorer.membership(score(value, slots + k)) : 0;
    }
  }
  if (in.labels) return;
  const Index warp = (model * gridDim.y + blockIdx.y) * WARPS + threadIdx.x / WARP;
#pragma unroll
  for (int s = 0; s < SCALARS; ++s) {
    const double total = group_sum(scalars[s].total(), WARP);
    if (threadIdx.x % WARP == 0) in.warp_totals[warp * SCALARS + s] += total;
  }
}

extern "C" __global__ void __launch_bounds__(THREADS, 1) memberships(
    Real* squares, Index n, int K, const Real* lengths,                            // see Squares
    const Real* weights, const bool* masks, Index model_stride, Index row_stride,  // see Weights
    bool keep_r, double* warp_totals, int* labels, Real* costs, Index line,   // see Squares
    const Real* log_norms,  // (P, K) for mixtures, or null for fuzzy centres
    const double* cutoffs,  // (P,) or null
    double m) {
  const Weights row_weights{weights, masks, model_stride, row_stride};
  const Squares in{
      squares, n, K, lengths, row_weights, keep_r, warp_totals, labels, costs, line};
  if (log_norms) {
    apportion(in, Posterior::blank(), [&](Real square, Index slot) {
      return Posterior::score_of(square, log_norms[slot]);
    });
  } else {
    const auto blank = Membership::blank(m, cutoffs ? cutoffs[blockIdx.x] : infinity());
    apportion(in, blank, [](Real square, Index) { return Membership::score_of(square); });
  }
}
