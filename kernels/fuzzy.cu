// The fuzzy pass.
#include "membership.cuh"
#include "soft_pass.cuh"

static_assert(SCALARS == Membership::N_SCALARS, "the host allocates SCALARS for each warp");

struct SlotMembership : Membership {
  __device__ __forceinline__ static void score(const OwnRows& x, const Slot& slot, OwnScores& s) {
    squared_distances(x, slot.centre, s);
#pragma unroll
    for (Real& square : s) square = score_of(square);
  }
};

extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT_BLOCKS) sums(
    const Stored* X, const Real* origin, const Real* scales, Index n, int d,       // see Matrix
    const Slot* slots, const int* n_active, int K,                                 // see Model
    const Real* weights, const bool* masks, Index model_stride, Index row_stride,  // see Weights
    Partial* partials,      // (P, blocks per model, K) out
    double* warp_totals,    // see soft_sums
    const double* cutoffs,  // (P,) or null
    double m) {
  const SlotMembership blank{Membership::blank(m, cutoffs ? cutoffs[blockIdx.x] : infinity())};
  const Rows rows{X, origin, scales, n, d};
  soft_sums(rows, {weights, masks, model_stride, row_stride}, Model(slots, n_active, K),
            blank, partials + block_number() * K, warp_totals);
}

extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT_BLOCKS) rows(
    const Stored* X, const Real* origin, const Real* scales, Index n, int d,  // see Matrix
    const Slot* slots, const int* n_active, int K,                            // see Model
    int* labels, Real* costs,  // (P, n) out
    double m) {
  const Model model(slots, n_active, K);
  write_rows({X, origin, scales, n, d}, model, labels, costs, [&](const Tile& tile) {
    return Scorers<SlotMembership>(tile, model, {Membership::blank(m, infinity())});
  });
}
