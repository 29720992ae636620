// The assign pass: each row belongs wholly to its nearest centre, and a tie goes to the first.
#include "reseeding.cuh"

constexpr int SQUARES = 1, DISTANCES = 2;  // the tallies: sum r |z|^2 and sum r |x - anchor|
static_assert(TALLIES == 2, "squares and distances");

constexpr int LISTED_SLOTS = 64;         // slots whose members are listed at a time
constexpr int WORDS = TILE_ROWS / WARP;  // of a list, which has one bit for each row

struct Nearest {
  Real square;
  int best;

  __device__ static Nearest blank() { return {infinity(), 0}; }

  __device__ __forceinline__ static void score(const OwnRows& x, const Slot& slot, OwnScores& s) {
    squared_distances(x, slot.centre, s);
  }

  __device__ void meet(Real score, int slot) {
    if (score < square) *this = {score, slot};
  }

  __device__ Real cost() const { return square; }
};

// Rank by s = |c|^2 / 2 - x.c, which is one operation for each feature where a distance is two.
struct Ranking {
  Real least, second;
  int best;

  __device__ static Ranking blank() { return {infinity(), infinity(), 0}; }

  __device__ __forceinline__ static void score(const OwnRows& x, const Slot& slot, OwnScores& s) {
    const Real half_square = __ldg(&slot.level);
    for_features(slot.centre, [&](int r, int j, Real centre) {
      s[r] = fma(-x[r][j], centre, j ? s[r] : half_square);
    });
  }

  __device__ void meet(Real score, int slot) {
    second = fmin(second, fmax(score, least));
    best = score < least ? slot : best;
    least = fmin(least, score);
  }

  // Tell whether distances would pick the same slot for a row at `square` from it. Each step of a
  // near rival's score and half distance rounds values that add up to less than `largest`.
  __device__ bool certain(Real row_square, Real square) const {
    const Real largest = Real(0.625) * row_square + Real(3.5) * square;
    return second - least > largest * ((WIDTH + 12) * EPSILON * Real(1.1)) + UNDERFLOW_LOSS;
  }
};

// With fewer of either, keeping the second best and checking it costs more than it saves.
constexpr int FEWEST_RANKED_FEATURES = 16, FEWEST_RANKED_SLOTS = 8;
// A wider row leaves no registers for it.
constexpr bool RANKED = WIDTH >= FEWEST_RANKED_FEATURES && WIDTH * sizeof(Real) <= 256;

// The product form cancels far from the origin, so a thread with a row in doubt searches again.
// Either way the result has the bits of a search by distances.
__device__ __forceinline__ Scorers<Nearest> find_nearest(const Tile& tile, const Model& model) {
  if (RANKED && model.n_slots >= FEWEST_RANKED_SLOTS) {
    const Scorers<Ranking> ranked(tile, model, Ranking::blank());
    Scorers<Nearest> nearest;
    bool certain = true;
#pragma unroll
    for (int r = 0; r < ROWS_PER_THREAD; ++r) {
      const Tile::Row& row = tile.rows[own_row(r)];
      Real square[1] = {}, row_square = 0;
      squared_distances(&row.x, model.slots[ranked.of[r].best].centre, square);
#pragma unroll
      for (int j = 0; j < WIDTH; ++j) row_square = fma(row.x[j], row.x[j], row_square);
      nearest.of[r] = {square[0], ranked.of[r].best};
      certain = certain && ranked.of[r].certain(row_square, square[0]);
    }
    if (certain) return nearest;
  }
  return Scorers<Nearest>(tile, model, Nearest::blank());
}

// A patch visits its own slot's members alone, so the moments cost the same whatever K is.
extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT_BLOCKS) sums(
    const Stored* X, const Real* origin, const Real* scales, Index n, int d,       // see Matrix
    const Slot* slots, const int* n_active, int K,                                 // see Model
    const Real* weights, const bool* masks, Index model_stride, Index row_stride,  // see Weights
    Partial* all_partials,  // (P, blocks per model, K) out
    Pick* all_farthest,     // (P, blocks per model, WARPS) out for `Reseeding`, or null
    bool anchored,
    const Index* ranges  // see Range
) {
  __shared__ Tile tile;
  __shared__ Real tallies[1 + TALLIES][TILE_ROWS];
  __shared__ unsigned members[LISTED_SLOTS][WORDS + 1];  // the odd length avoids bank conflicts
  __shared__ Pick farthest[THREADS];                     // registers are scarcer
  const Range range(ranges, blockIdx.x, n);
  const Rows rows{Matrix{X, origin, scales, n, d}.within(range)};
  const Weights row_weights = Weights{weights, masks, model_stride, row_stride}.within(range);
  const Model model(slots, n_active, K);
  Partial* partials = all_partials + block_number() * K;
  if (!model.n_slots) return;
  clear(partials, model.n_slots);
  farthest[threadIdx.x] = no_row();

  for (Index start = rows.first_start(); start < rows.n; start += rows.stride()) {
    tile.load(rows, start);
    const auto nearest = find_nearest(tile, model);
    int owners[ROWS_PER_THREAD];
#pragma unroll
    for (int r = 0; r < ROWS_PER_THREAD; ++r) {
      const int row = own_row(r);
      const Real weight = row_weights.of(blockIdx.x, start + row, rows.n);
      const Real* anchor = model.slots[nearest.of[r].best].shape;
      Real from_anchor[1] = {};
      if (anchored) squared_distances(&tile.rows[row].x, anchor, from_anchor);
      owners[r] = weight > 0 ? nearest.of[r].best : -1;
      if (all_farthest && weight > 0) {
        farthest[threadIdx.x].meet({-nearest.of[r].square, start + row});
      }
      tallies[COUNT][row] = weight;
      tallies[SQUARES][row] = weight * nearest.of[r].square;
      tallies[DISTANCES][row] = anchored ? weight * sqrt(from_anchor[0]) : 0;
    }

    for (int first = 0; first < model.n_slots; first += LISTED_SLOTS) {
      const int n_slots = min(LISTED_SLOTS, model.n_slots - first);
      if (first > 0) __syncthreads();  // the previous lists are no longer read
      for (int at = threadIdx.x; at < n_slots * WORDS; at += THREADS) {
        members[at / WORDS][at % WORDS] = 0;
      }
      __syncthreads();  // the lists are empty
#pragma unroll
      for (int r = 0; r < ROWS_PER_THREAD; ++r) {
        // The 32 rows of a warp make up one word, which the first row of each slot writes.
        const int k = owners[r] - first;
        const unsigned fellows = __match_any_sync(ALL_LANES, k);
        const bool leads = __ffs(fellows) - 1 == threadIdx.x % WARP;
        if (leads && 0 <= k && k < n_slots) members[k][own_row(r) / WARP] = fellows;
      }
      __syncthreads();  // the lists are complete

      const auto walk = [&](Patch& patch, int k, int lane, int lanes) {
        for (int word = lane; word < WORDS; word += lanes) {
          for (unsigned left = members[k][word]; left; left &= left - 1) {
            const int row = word * WARP + __ffs(left) - 1;
            patch.add(tile.rows[row], tallies[COUNT][row]);
            patch.sums[SQUARES] += tallies[SQUARES][row];
            patch.sums[DISTANCES] += tallies[DISTANCES][row];
          }
        }
      };
      sum_patches(model.slots + first, n_slots, partials + first, WORDS, walk);
    }
  }
  if (!all_farthest) return;
  const Pick pick = farthest[threadIdx.x].first_in_warp();
  if (threadIdx.x % WARP == 0) all_farthest[block_number() * WARPS + threadIdx.x / WARP] = pick;
}

extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT_BLOCKS) rows(
    const Stored* X, const Real* origin, const Real* scales, Index n, int d,  // see Matrix
    const Slot* slots, const int* n_active, int K,                            // see Model
    int* labels, Real* costs,  // (P, n) out
    const Index* ranges        // see Range
) {
  const Range range(ranges, blockIdx.x, n);
  const Rows rows{Matrix{X, origin, scales, n, d}.within(range)};
  const Index padding = blockIdx.x * (n - range.n);  // of the lines before, were they as long
  const Model model(slots, n_active, K);
  write_rows(rows, model, labels + padding, costs + padding, [&](const Tile& tile) {
    return find_nearest(tile, model);
  });
}
