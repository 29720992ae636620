// A block's tile of rows, and the first half of every pass: each thread holds ROWS_PER_THREAD rows
// in registers and streams the model's slots past them.
//
// What differs between passes is a Scorer, a row's running view of the slots it has met:
//   static void score(OwnRows, Slot, OwnScores)   how well one slot fits each row of the thread
//   void meet(Real score, int slot)               take that slot into account
//   int best; Real cost()                         the row's result after the last slot
#pragma once
#include "matrix.cuh"
#include "slots.cuh"
#include "weights.cuh"

constexpr int TILE_ROWS = THREADS * ROWS_PER_THREAD;
static_assert(THREADS % WARP == 0, "a block is a whole number of warps");

// Blocks that must fit on a multiprocessor. Left to choose, the compiler spills to fit more.
// A wide triangle leaves too few registers to centre half precision with three.
constexpr bool CRAMPED = TRIANGULAR && WIDTH > 20 && sizeof(Stored) == 2;
constexpr int RESIDENT_BLOCKS = CRAMPED ? 2 : sizeof(Real) == 4 ? 3 : 1;

using OwnRows = Real[ROWS_PER_THREAD][WIDTH];
using OwnScores = Real[ROWS_PER_THREAD];

// Which row of the tile is the r-th of this thread.
__device__ __forceinline__ int own_row(int r) { return r * THREADS + threadIdx.x; }

struct Rows : Matrix {
  // The blocks of a model, along the grid's y axis, take its tiles in turn.
  __device__ Index first_start() const { return Index(blockIdx.y) * TILE_ROWS; }
  __device__ Index stride() const { return Index(gridDim.y) * TILE_ROWS; }
  __device__ int count_from(Index start) const { return min(n - start, Index(TILE_ROWS)); }
};

struct Tile {
  // An odd number of spans in a row spreads neighbouring rows over the memory banks.
  struct alignas(SPAN * sizeof(Real)) Row {
    Real x[(SPANS | 1) * SPAN];
  } rows[TILE_ROWS];

  // Copy with coalesced reads, padding with zeros. The whole block must call it.
  __device__ void load(const Rows& source, Index start) {
    const int n_rows = source.count_from(start);
    __syncthreads();  // the previous tile is no longer read
#pragma unroll 8
    for (int at = threadIdx.x; at < TILE_ROWS * WIDTH; at += THREADS) {
      const int row = at / WIDTH, j = at % WIDTH;
      rows[row].x[j] = row < n_rows && j < source.d ? source.row(start, row)[j] : 0;
    }
    __syncthreads();  // this one is complete
  }
};

// Call use(r, j, point[j]) for each row r of this thread and each feature j. The rows share loads.
template <typename Use>
__device__ __forceinline__ void for_features(const Real* point, Use use) {
#pragma unroll
  for (int first = 0; first < WIDTH; first += SPAN) {
    Real span[SPAN];
    fetch(point + first, span);
#pragma unroll
    for (int at = 0; at < ROWS_PER_THREAD * SPAN; ++at) {
      use(at / SPAN, first + at % SPAN, span[at % SPAN]);
    }
  }
}

// Call use(r, k, score) for each row r of this thread and each slot k in [first, last).
template <typename Scorer, typename Use>
__device__ __forceinline__ void score_slots(
    const Tile& tile, const Model& model, int first, int last, Use use) {
  OwnRows x;
#pragma unroll
  for (int r = 0; r < ROWS_PER_THREAD; ++r) {
#pragma unroll
    for (int j = 0; j < WIDTH; ++j) x[r][j] = tile.rows[own_row(r)].x[j];
  }
#pragma unroll(WIDTH <= 8 ? 2 : 1)
  for (int k = first; k < last; ++k) {
    OwnScores scores;
    Scorer::score(x, model.slots[k], scores);
#pragma unroll
    for (int r = 0; r < ROWS_PER_THREAD; ++r) use(r, k, scores[r]);
  }
}

// The scorers on the rows of this thread.
template <typename Scorer>
struct Scorers {
  Scorer of[ROWS_PER_THREAD];

  Scorers() = default;

  // Meet every slot, showing each score to keep(r, k, score) on the way.
  template <typename Keep>
  __device__ __forceinline__ Scorers(
      const Tile& tile, const Model& model, const Scorer& blank, Keep keep) {
#pragma unroll
    for (int r = 0; r < ROWS_PER_THREAD; ++r) of[r] = blank;
    score_slots<Scorer>(tile, model, 0, model.n_slots, [&](int r, int k, Real score) {
      of[r].meet(score, k);
      keep(r, k, score);
    });
  }

  __device__ __forceinline__ Scorers(const Tile& tile, const Model& model, const Scorer& blank)
      : Scorers(tile, model, blank, [](int, int, Real) {}) {}
};

// Write each row's best slot and cost into this model's line of two (P, n) arrays.
// judge(tile) returns the Scorers on this thread's rows.
template <typename Judge>
__device__ __forceinline__ void write_rows(
    const Rows& rows, const Model& model, int* labels, Real* costs, Judge judge) {
  __shared__ Tile tile;
  for (Index start = rows.first_start(); start < rows.n; start += rows.stride()) {
    tile.load(rows, start);
    const auto scorers = judge(tile);
#pragma unroll
    for (int r = 0; r < ROWS_PER_THREAD; ++r) {
      const Index row = start + own_row(r);
      if (row < rows.n) {
        const Index at = blockIdx.x * rows.n + row;
        labels[at] = model.slots[scorers.of[r].best].label;
        costs[at] = scorers.of[r].cost();
      }
    }
  }
}
