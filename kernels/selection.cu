// Pick each query's likeliest neighbours from a product with all rows, and measure them exactly.
#include "picks.cuh"
#include "wide.cuh"

// A warp for each query. Each lane keeps the best of every 32nd row. When a lane's row is taken,
// the warp searches only that lane's rows for the next, so nothing is sorted.
extern "C" __global__ void __launch_bounds__(THREADS, 1) select_rows(
    const Real* X, int n, int d,
    const Index* queries, Index m,  // (m,) positions in X
    const Real* all_products,       // (m, n): x.y
    const Real* levels,             // (n,): a row's score is its level - 2 x.y
    int count,                      // below n
    Index* positions,               // (m, count) out, by rising score; never the query itself
    Real* squares,                  // (m, count) out: their squared distances
    Real* worst                     // (m,) out: the last score
) {
  const Index query = warp_number();
  if (query >= m) return;
  const int lane = threadIdx.x % WARP, own = queries[query];
  const Real* products = all_products + query * n;
  const auto first_after = [&](const Pick& last, int start, int stride) {
    Pick first{infinity(), n};
    for (Index row = start; row < n; row += stride) {
      const Pick pick{fma(Real(-2), products[row], levels[row]), row};
      if (row != own && last.precedes(pick)) first.meet(pick);
    }
    return first;
  };

  Pick kept = first_after({-infinity(), -1}, lane, WARP);
  for (int rank = 0; rank < count; ++rank) {
    const Pick taken = kept.first_in_warp();
    const int row = min(int(taken.at), n - 1), source = row % WARP;
    const Real square = warp_distance(X + Index(own) * d, X + Index(row) * d, d);
    if (lane == 0) {
      positions[query * count + rank] = row, squares[query * count + rank] = square;
      worst[query] = taken.score;
    }
    const Pick next = first_after(taken, source + lane * WARP, WARP * WARP).first_in_warp();
    if (lane == source) kept = next;
  }
}
