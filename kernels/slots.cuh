// Models as the fused kernels read them: active slots only, in the dtype of the rows, padded with
// zeros from d features to WIDTH. All lanes of a warp read the same slot at once, so each load is a
// broadcast from the L1 cache and a model may have any number of slots.
#pragma once
#include "numbers.cuh"

constexpr int SPAN = WIDTH < 4 ? WIDTH : 4;  // values that one vector load fetches
constexpr int SPANS = WIDTH / SPAN;
static_assert(SPANS * SPAN == WIDTH, "a row is a whole number of spans");

// Vector loads are spelled out, because NVRTC does not merge plain loads of a slot's values.
__device__ __forceinline__ void fetch(const float* from, float (&to)[2]) {
  const float2 two = __ldg(reinterpret_cast<const float2*>(from));
  to[0] = two.x, to[1] = two.y;
}

__device__ __forceinline__ void fetch(const float* from, float (&to)[4]) {
  const float4 four = __ldg(reinterpret_cast<const float4*>(from));
  to[0] = four.x, to[1] = four.y, to[2] = four.z, to[3] = four.w;
}

__device__ __forceinline__ void fetch(const double* from, double (&to)[SPAN]) {
#pragma unroll
  for (int i = 0; i < SPAN; i += 2) {
    const double2 two = __ldg(reinterpret_cast<const double2*>(from + i));
    to[i] = two.x, to[i + 1] = two.y;
  }
}

// A triangular whitener is stored as SPAN x SPAN squares: those on and above the diagonal.
__device__ constexpr int square_number(int a, int b) { return b * (b + 1) / 2 + a; }
constexpr int N_SQUARES = SPANS * (SPANS + 1) / 2;

struct alignas(16) Slot {
  Real centre[WIDTH];
  Real shape[TRIANGULAR ? N_SQUARES * SPAN * SPAN : WIDTH];  // a whitener, or an anchor
  Real level;  // a Gaussian's log_norm, or else |centre|^2 / 2
  int label;   // where it stood before unused slots were dropped
};
static_assert(sizeof(Slot) == SLOT_BYTES, "the host allocates SLOT_BYTES for each slot");

// The model of this block. The population lies along the grid's x axis, the only long one, which
// also makes blocks that read the same rows run together and share them in the L2 cache.
struct Model {
  const Slot* slots;
  int n_slots;  // none if the model is to be skipped

  __device__ Model(const Slot* all_slots, const int* n_active, int K)
      : slots(all_slots + Index(blockIdx.x) * K), n_slots(n_active[blockIdx.x]) {}
};

// |x - point|^2 for a few rows, which share each load; with SCALED, |(x - point) scales|^2.
// Here and in the passes, fma is explicit so that a score computed twice has the same bits.
template <bool SCALED = false, int ROWS, int LENGTH>
__device__ __forceinline__ void squared_distances(
    const Real (*x)[LENGTH], const Real* point, Real (&squares)[ROWS],
    const Real* scales = nullptr) {
#pragma unroll
  for (int first = 0; first < WIDTH; first += SPAN) {
    Real at[SPAN], scale[SPAN];
    fetch(point + first, at);
    if constexpr (SCALED) fetch(scales + first, scale);
#pragma unroll
    for (int r = 0; r < ROWS; ++r) {
#pragma unroll
      for (int i = 0; i < SPAN; ++i) {
        const Real z = SCALED ? (x[r][first + i] - at[i]) * scale[i] : x[r][first + i] - at[i];
        squares[r] = fma(z, z, first + i ? squares[r] : 0);
      }
    }
  }
}

// One warp for each of the P * K slots.
extern "C" __global__ void __launch_bounds__(WARP) pack(
    const double* centres,    // (P, K, d)
    const double* shapes,     // (P, K, d, d) if TRIANGULAR, else (P, K, d) or null
    const double* log_norms,  // (P, K) or null
    const bool* active,       // (P, K)
    const double* offset,     // (d,) or null: taken off the centres and anchors
    int K, int d,
    Slot* slots,    // (P, K) out: each model's active slots come first, in order
    int* places,    // (P, K) out: where each slot went, or -1
    int* n_active   // (P,) out
) {
  const Index source = blockIdx.x, model = source / K;
  const int label = source % K, lane = threadIdx.x;

  int place = 0;
  for (int first = 0; first < label; first += WARP) {
    const bool precedes = first + lane < label && active[model * K + first + lane];
    place += __popc(__ballot_sync(ALL_LANES, precedes));
  }
  if (lane == 0) {
    places[source] = active[source] ? place : -1;
    if (label == K - 1) n_active[model] = place + active[source];
  }
  if (!active[source]) return;

  Slot& slot = slots[model * K + place];
  double square = 0;
  for (int j = lane; j < WIDTH; j += WARP) {
    const double origin = offset && j < d ? offset[j] : 0;
    const Real centre = slot.centre[j] = j < d ? centres[source * d + j] - origin : 0;
    square += double(centre) * centre;
    if constexpr (TRIANGULAR) {
      for (int i = 0; i / SPAN <= j / SPAN; ++i) {
        Real* square = slot.shape + square_number(i / SPAN, j / SPAN) * SPAN * SPAN;
        square[i % SPAN * SPAN + j % SPAN] = i <= j && j < d ? shapes[(source * d + i) * d + j] : 0;
      }
    } else {
      slot.shape[j] = shapes && j < d ? shapes[source * d + j] - (log_norms ? 0 : origin) : 0;
    }
  }
  square = group_sum(square, WARP);
  if (lane == 0) {
    slot.level = log_norms ? log_norms[source] : square / 2;
    slot.label = label;
  }
}
