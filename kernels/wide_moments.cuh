// Sum r, r z and r z z' from the differences z = x - centre, visiting only the rows with r > 0.
//
// A block has one slot (grid x) and one segment of its rows (y). It adds into partial sums of its
// own, tile after tile, and `gather` adds up the segments once at the end of the pass.
#pragma once
#include "results.cuh"
#include "wide_buckets.cuh"

constexpr int BATCH = THREADS;  // rows that are summed in the dtype before a running sum takes them
enum { COUNT, SQUARES, DISTANCES };
static_assert(TALLIES == 3, "sum r, sum r |z|^2 and sum r |x - anchor|");

// The rows that may count in this block's slot. Either `memberships` or the rest is given.
struct Members {
  const Real* memberships;     // (S, n)
  const Bucket* buckets;  // (S,)
  const int* sorted;      // (P, n): the rows, by bucket
  Weights weights;
  Index n;
  int K;

  __device__ Index size() const { return memberships ? n : buckets[blockIdx.x].size; }

  __device__ int row(Index at) const {
    return memberships ? at : sorted[blockIdx.x / K * n + buckets[blockIdx.x].start + at];
  }

  __device__ Real membership(Index row) const {
    return memberships ? memberships[blockIdx.x * n + row] : weights.of(blockIdx.x / K, row, n);
  }
};

// List this block's members, and call use(rows, memberships, count) for batches of up to BATCH.
// The whole block must call it.
template <typename Use>
__device__ __forceinline__ void for_batches(const Members& members, Use use) {
  constexpr int OWN = WINDOW / THREADS;
  __shared__ int found[WARPS], rows[BATCH + WINDOW];
  __shared__ Real memberships[BATCH + WINDOW];
  const int warp = threadIdx.x / WARP, lane = threadIdx.x % WARP;
  const Index stride = Index(gridDim.y) * WINDOW;

  const Index n_candidates = members.size();
  int count = 0;
  for (Index start = Index(blockIdx.y) * WINDOW; start < n_candidates; start += stride) {
    Real own[OWN];
    int own_rows[OWN], places[OWN], in_warp = 0;
#pragma unroll
    for (int r = 0; r < OWN; ++r) {
      const Index at = start + r * THREADS + threadIdx.x;
      own_rows[r] = at < n_candidates ? members.row(at) : 0;
      own[r] = at < n_candidates ? members.membership(own_rows[r]) : 0;
    }
#pragma unroll
    for (int r = 0; r < OWN; ++r) {
      const unsigned votes = __ballot_sync(ALL_LANES, own[r] > 0);
      places[r] = in_warp + __popc(votes & ((1u << lane) - 1));
      in_warp += __popc(votes);
    }
    __syncthreads();  // the previous window's counts are no longer read
    if (lane == 0) found[warp] = in_warp;
    __syncthreads();  // every warp has counted its members
    int first = count;
    for (int other = 0; other < WARPS; ++other) {
      first += other < warp ? found[other] : 0;
      count += found[other];
    }
#pragma unroll
    for (int r = 0; r < OWN; ++r) {
      if (own[r] > 0) rows[first + places[r]] = own_rows[r];
      if (own[r] > 0) memberships[first + places[r]] = own[r];
    }
    if (count < BATCH && start + stride < n_candidates) continue;
    __syncthreads();  // the list of members is complete
    for (int at = 0; at < count; at += BATCH) {
      use(rows + at, memberships + at, min(BATCH, count - at));
    }
    count = 0;
  }
}

extern "C" __global__ void __launch_bounds__(THREADS, 1) moments(
    const Stored* X, const Real* origin, const Real* scales, Index n, int d,  // see Matrix
    const Real* centres,  // (S, d)
    int K, const Real* all_r, const Bucket* buckets, const int* sorted,       // see Members
    const Real* weights, const bool* masks, Index model_stride, Index row_stride,  // see Weights
    const Index* ranges,  // see Range
    const Real* anchors,  // (S, d) or null
    double* all_tallies,  // (S, segments, WARPS, TALLIES), added to
    Running* all_first,   // (S, segments, d), added to
    Running* all_second   // likewise, or null
) {
  const Range range(ranges, blockIdx.x / K, n);
  const Matrix matrix = Matrix{X, origin, scales, n, d}.within(range);
  const Weights row_weights = Weights{weights, masks, model_stride, row_stride}.within(range);
  const Members members{all_r, buckets, sorted, row_weights, n, K};
  const Index slot = blockIdx.x, own = block_number();
  const int warp = threadIdx.x / WARP, lane = threadIdx.x % WARP;
  Running tallies[TALLIES] = {};

  for_batches(members, [&](const int* rows, const Real* memberships, int count) {
    if (threadIdx.x < count) tallies[COUNT].add(memberships[threadIdx.x]);
    for (int j = threadIdx.x; j < d; j += THREADS) {
      const Real centre = centres[slot * d + j];
      Real first = 0, second = 0;
#pragma unroll 8
      for (int at = 0; at < count; ++at) {
        const Real z = matrix.row(rows[at])[j] - centre, weighted_z = memberships[at] * z;
        first += weighted_z;
        second += weighted_z * z;
      }
      tallies[SQUARES].add(second);
      all_first[own * d + j].add(first);
      if (all_second) all_second[own * d + j].add(second);
    }
    for (int at = warp; anchors && at < count; at += WARPS) {
      const Real square = warp_distance(matrix.row(rows[at]), anchors + slot * d, d);
      if (lane == 0) tallies[DISTANCES].add(memberships[at] * sqrt(square));
    }
  });
#pragma unroll
  for (int t = 0; t < TALLIES; ++t) {
    const double total = group_sum(tallies[t].total(), WARP);
    if (lane == 0) all_tallies[(own * WARPS + warp) * TALLIES + t] += total;
  }
}

// Full second moments. The grid's z axis picks a SQUARE x SQUARE part on or above the diagonal,
// of which each thread holds 8 x 4.
extern "C" __global__ void __launch_bounds__(THREADS, 1) scatter(
    const Stored* X, const Real* origin, const Real* scales, Index n, int d,  // see Matrix
    const Real* centres,  // (S, d)
    int K, const Real* all_r, const Bucket* buckets, const int* sorted,       // see Members
    const Real* weights, const bool* masks, Index model_stride, Index row_stride,  // see Weights
    const Index* ranges,  // see Range
    Running* all_second  // (S, segments, d, d), added to on and above the diagonal
) {
  constexpr int QUADS = SQUARE / 4, PIECE = 32;  // rows in shared memory at once
  static_assert(SQUARE * SQUARE == THREADS * 8 * 4 && THREADS == 2 * SQUARE, "threads cover it");
  __shared__ Quad sides[2][PIECE][QUADS];  // r z for the square's lines, and z for its columns
  const Range range(ranges, blockIdx.x / K, n);
  const Matrix matrix = Matrix{X, origin, scales, n, d}.within(range);
  const Weights row_weights = Weights{weights, masks, model_stride, row_stride}.within(range);
  const Members members{all_r, buckets, sorted, row_weights, n, K};
  int a = blockIdx.z, b = 0;
  while (a > b) a -= ++b;

  const int side = threadIdx.x / SQUARE, own = threadIdx.x % SQUARE;
  const int feature = (side ? b : a) * SQUARE + own;
  const Real centre = feature < d ? centres[Index(blockIdx.x) * d + feature] : 0;
  const int line = threadIdx.x / QUADS * 2, column = threadIdx.x % QUADS;  // in quads
  const int top = a * SQUARE + 4 * line, left = b * SQUARE + 4 * column;
  Running* second = all_second + block_number() * d * d;

  for_batches(members, [&](const int* rows, const Real* memberships, int count) {
    Real sums[8][4] = {};
    for (int first = 0; first < count; first += PIECE) {
      const int n_rows = min(PIECE, count - first);
      __syncthreads();  // the previous rows are no longer read
#pragma unroll 8
      for (int r = 0; r < n_rows; ++r) {
        const Real z = feature < d ? matrix.row(rows[first + r])[feature] - centre : 0;
        sides[side][r][own / 4].at[own % 4] = side ? z : memberships[first + r] * z;
      }
      __syncthreads();  // these rows are complete
#pragma unroll 2
      for (int r = 0; r < (top < left + 4 && left < d ? n_rows : 0); ++r) {
        const Quad lines[2] = {sides[0][r][line], sides[0][r][line + 1]};
        const Quad columns = sides[1][r][column];
#pragma unroll
        for (int at = 0; at < 32; ++at) {
          const int i = at / 4, j = at % 4;
          sums[i][j] = fma(lines[i / 4].at[i % 4], columns.at[j], sums[i][j]);
        }
      }
    }
#pragma unroll
    for (int at = 0; at < 32; ++at) {
      const int i = top + at / 4, j = left + at % 4;
      if (i <= j && j < d) second[Index(i) * d + j].add(sums[at / 4][at % 4]);
    }
  });
}

// Add up the segments in float64, a thread to each entry of the result.
extern "C" __global__ void __launch_bounds__(THREADS) gather(
    const double* tallies, const Running* first, const Running* second,  // as above
    const double* warp_totals,                                           // (P, n_warps, SCALARS)
    Index S, Index P, int d, int form,  // S is 0 if there are only scalars; the form is a Scatter
    int n_segments, int n_warps,
    double* totals  // see Entry
) {
  const Index at = thread_number();
  const Entry entry(at, S, P, d, TALLIES, form, SCALARS);
  if (entry.kind == Entry::BEYOND) return;
  double total = 0;
  if (entry.kind == Entry::SCALAR) {
    const double* parts = warp_totals + entry.owner * n_warps * SCALARS + entry.i;
    for (int warp = 0; warp < n_warps; ++warp) total += parts[warp * SCALARS];
  } else if (entry.kind == Entry::TALLY) {
    const double* parts = tallies + entry.owner * n_segments * WARPS * TALLIES + entry.i;
    for (int warp = 0; warp < n_segments * WARPS; ++warp) total += parts[warp * TALLIES];
  } else {
    const bool full = entry.kind == Entry::SECOND && form == FULL;
    const Index size = full ? Index(d) * d : d, own = full ? Index(entry.i) * d + entry.j : entry.i;
    const Running* parts = entry.kind == Entry::FIRST ? first : second;
    for (int segment = 0; segment < n_segments; ++segment) {
      total += parts[(entry.owner * n_segments + segment) * size + own].total();
    }
  }
  totals[at] = total;
}
