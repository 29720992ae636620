// The second half of every pass: sum r, r z and r z z' over a tile, with z = x - centre.
//
// Threads change roles. A slot's moments are cut into patches that fit in registers, and each patch
// goes to a small group of lanes that walks the tile. A block adds into partial sums of its own,
// which `finish` adds in a fixed order: there are no atomics, and results repeat bit for bit.
#pragma once
#include "results.cuh"
#include "tile.cuh"

// A patch covers one span of features, or for FULL a pair of spans a <= b. Its values are the
// count, any further TALLIES of the pass, the first moments of span a, and the second moments.
constexpr int PATCHES = SCATTER == FULL ? N_SQUARES : SPANS;
constexpr int COUNT = 0, FIRST = 1 + TALLIES, SECOND = FIRST + SPAN;
constexpr int PATCH_VALUES = SECOND + (SCATTER == FULL ? SPAN * SPAN : SCATTER == NONE ? 0 : SPAN);

struct Partial {
  Running patches[PATCHES][PATCH_VALUES];
};
static_assert(sizeof(Partial) == PARTIAL_BYTES, "the host allocates PARTIAL_BYTES for each slot");

// Empty a block's partial sums. Loading a tile comes between this and their first use.
__device__ __forceinline__ void clear(Partial* partials, int n_slots) {
  constexpr int VALUES = PATCHES * PATCH_VALUES;
  for (Index at = threadIdx.x; at < Index(n_slots) * VALUES; at += THREADS) {
    partials[at / VALUES].patches[at % VALUES / PATCH_VALUES][at % PATCH_VALUES] = {};
  }
}

struct Patch {
  int a, b;
  Real centre_a[SPAN], centre_b[SPAN];
  Real sums[PATCH_VALUES];

  __device__ __forceinline__ Patch(const Slot& slot, int number) : a(number), b(number), sums{} {
    if constexpr (SCATTER == FULL) {
      for (b = 0; a > b; a -= ++b) {}  // undo square_number
      fetch(slot.centre + b * SPAN, centre_b);
    }
    fetch(slot.centre + a * SPAN, centre_a);
  }

  __device__ __forceinline__ void add(const Tile::Row& row, Real membership) {
    sums[COUNT] += membership;
#pragma unroll
    for (int i = 0; i < SPAN; ++i) {
      const Real z = row.x[a * SPAN + i] - centre_a[i], weighted_z = membership * z;
      sums[FIRST + i] += weighted_z;
      if constexpr (SCATTER == DIAGONAL) sums[SECOND + i] += weighted_z * z;
      if constexpr (SCATTER == FULL) {
#pragma unroll
        for (int j = 0; j < SPAN; ++j) {
          sums[SECOND + i * SPAN + j] += weighted_z * (row.x[b * SPAN + j] - centre_b[j]);
        }
      }
    }
  }
};

// Add one tile to the partial sums of `n_slots` slots. The whole block must call it.
// walk(patch, k, lane, lanes) adds to a patch of slot k the part of the tile that falls to `lane`.
template <typename Walk>
__device__ __forceinline__ void sum_patches(
    const Slot* slots, int n_slots, Partial* partials, int most_lanes, Walk walk) {
  const int n_patches = n_slots * PATCHES;
  int lanes = 1;  // the fewer the patches, the more lanes share each
  while (lanes < most_lanes && 2 * lanes * n_patches <= THREADS) lanes *= 2;
  const int lane = threadIdx.x % lanes, group = threadIdx.x % WARP / lanes;

  // The bound is the same across a warp, as the shuffles need.
  for (int at = threadIdx.x / lanes; at - group < n_patches; at += THREADS / lanes) {
    const bool busy = at < n_patches;
    const int k = busy ? at / PATCHES : 0, number = at % PATCHES;
    Patch patch(slots[k], number);
    if (busy) walk(patch, k, lane, lanes);
    for (int offset = lanes / 2; offset > 0; offset /= 2) {
#pragma unroll
      for (int v = 0; v < PATCH_VALUES; ++v) {
        patch.sums[v] += __shfl_xor_sync(ALL_LANES, patch.sums[v], offset);
      }
    }
    if (lane == 0 && patch.sums[COUNT] > 0) {
#pragma unroll
      for (int v = 0; v < PATCH_VALUES; ++v) partials[k].patches[number][v].add(patch.sums[v]);
    }
  }
}

__device__ __forceinline__ const Running& find_entry(const Partial& partial, const Entry& entry) {
  const int a = entry.i / SPAN, i = entry.i % SPAN;
  if (entry.kind == Entry::TALLY) return partial.patches[0][entry.i];
  const int own = SCATTER == FULL ? square_number(a, a) : a;
  if (entry.kind == Entry::FIRST) return partial.patches[own][FIRST + i];
  if (SCATTER != FULL) return partial.patches[own][SCATTER == NONE ? 0 : SECOND + i];
  return partial.patches[square_number(a, entry.j / SPAN)][SECOND + i * SPAN + entry.j % SPAN];
}

// A block's part of `finish`.
__device__ __forceinline__ void add_blocks(
    Index part, const Partial* partials, const double* warp_totals, const int* places,
    const int* n_active, Index P, int n_blocks, int K, int d, int lanes, double* totals) {
  const Index at = (part * THREADS + threadIdx.x) / lanes;
  const Entry entry(at, partials ? P * K : 0, P, d, 1 + TALLIES, SCATTER, SCALARS);
  const int lane = threadIdx.x % lanes, n_warps = n_blocks * (THREADS / WARP);

  double total = 0;
  if (entry.kind == Entry::SCALAR && n_active[entry.owner]) {
    const double* first = warp_totals + entry.owner * n_warps * SCALARS + entry.i;
    for (int warp = lane; warp < n_warps; warp += lanes) total += first[warp * SCALARS];
  } else if (entry.kind < Entry::SCALAR && places[entry.owner] >= 0) {
    const Partial* first = partials + entry.owner / K * n_blocks * K + places[entry.owner];
#pragma unroll 4
    for (int block = lane; block < n_blocks; block += lanes) {
      total += find_entry(first[Index(block) * K], entry).total();
    }
  }
  total = group_sum(total, lanes);
  if (entry.kind != Entry::BEYOND && lane == 0) totals[at] = total;
}

// Add up the blocks of each model in float64, with `lanes` lanes to an entry.
extern "C" __global__ void __launch_bounds__(THREADS, 1) finish(
    const Partial* partials,    // (P, n_blocks, K), or null if there are only scalars
    const double* warp_totals,  // (P, n_blocks, warps, SCALARS)
    const int* places,          // (P, K), from `pack`
    const int* n_active,        // (P,), likewise
    Index P, int n_blocks, int K, int d, int lanes,
    double* totals  // see Entry: zeros in unused slots
) {
  add_blocks(blockIdx.x, partials, warp_totals, places, n_active, P, n_blocks, K, d, lanes, totals);
}
