// What the stages of a wide pass share.
#pragma once
#include "matrix.cuh"
#include "weights.cuh"

[[maybe_unused]] constexpr int WARPS = THREADS / WARP;
static_assert(THREADS == 128, "the patches of the matrix products are laid out for 128 threads");

__device__ __forceinline__ Index warp_number() { return thread_number() / WARP; }

// |x - point|^2 or, with scales, |(x - point) scales|^2. The whole warp must call it.
template <typename Row>
__device__ __forceinline__ Real warp_distance(
    const Row& x, const Real* point, int d, const Real* scales = nullptr) {
  Real part = 0;
  for (int j = threadIdx.x % WARP; j < d; j += WARP) {
    const Real y = (x[j] - point[j]) * (scales ? scales[j] : 1);
    part = fma(y, y, part);
  }
  return group_sum(part, WARP);
}

// Four values that one load fetches from shared memory.
struct alignas(16) Quad {
  Real at[4];
};
