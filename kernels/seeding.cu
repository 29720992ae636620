// Greedy k-means++ for a population: `try_rows` and `choose_and_draw` alternate, once for each
// centre. A row's mass is its weight times its squared distance to the nearest centre. Masses are
// added in segments of one warp, so a draw finds its segment first, and then its row.

#include "weights.cuh"

__device__ Real squared_distance(const Real* X, int d, Index row, Index other) {
  Real sum = 0;
  for (int j = 0; j < d; ++j) {
    const Real z = X[other * d + j] - X[row * d + j];
    sum += z * z;
  }
  return sum;
}

// A row's mass if `trial` became a centre. Before the first centre, in slot -1, it is its weight.
__device__ Real mass_with(
    const Real* X, const Real* weights, int d, int slot, Index row, Index trial, Real nearest
) {
  const Real weight = weights ? weights[row] : 1;
  return slot < 0 ? weight : weight * fmin(nearest, squared_distance(X, d, row, trial));
}

// Bring `nearest` up to date, and add up the mass that each trial row would leave.
extern "C" __global__ void try_rows(
    const Real* X, const Real* weights, Index n_rows, int d, const Index* ranges,  // see Range
    int slot, int n_trials, Real cap,
    const Index* chosen,  // (P): the row in the slot before
    const Index* trials,  // (P, n_trials)
    Real* nearest,        // (P, n_rows)
    Real* masses          // (P, n_trials, segments) out
) {
  const Index n_segments = (n_rows + WARP - 1) / WARP;
  const Index model = blockIdx.x / n_segments, segment = blockIdx.x % n_segments;
  const Index row = segment * WARP + threadIdx.x;
  const Range range(ranges, model, n_rows);
  X += range.start * d, weights += weights ? range.start : 0;
  Real least = cap;
  if (row < range.n) {
    Real& kept = nearest[model * n_rows + row];
    if (slot > 0) least = fmin(kept, squared_distance(X, d, row, chosen[model]));
    kept = least;
  }
  for (Index at = model * n_trials; at < (model + 1) * n_trials; ++at) {
    const Index trial = slot < 0 ? 0 : trials[at];
    const Real mass = row < range.n ? mass_with(X, weights, d, slot, row, trial, least) : 0;
    const Real total = group_sum(mass, WARP);
    if (threadIdx.x == 0) masses[at * n_segments + segment] = total;
  }
}

// The last place that has mass and starts at or before a level, among the masses seen so far.
struct Draw {
  double level;
  Index found;
  double passed = 0, excess = 0;  // the mass seen, and how far into its place the level lies

  // Each lane offers the mass of place first + lane.
  __device__ void offer(Index first, double mass) {
    double before = passed, total = mass;
    for (int offset = 1; offset < WARP; offset *= 2) {
      const double other = __shfl_xor_sync(ALL_LANES, total, offset);
      if (threadIdx.x & offset) before += other;
      total += other;
    }
    passed += total;
    unsigned lanes = __ballot_sync(ALL_LANES, mass > 0 && before <= level);
    if (!lanes) return;
    while (lanes & (lanes - 1)) lanes &= lanes - 1;
    found = first + __ffs(lanes) - 1;
    excess = group_sum(first + threadIdx.x == found ? level - before : 0, WARP);
  }
};

// Keep the trial that leaves the least mass. Each warp then draws one trial for the next slot.
extern "C" __global__ void choose_and_draw(
    const Real* X, const Real* weights, Index n_rows, int d, const Index* ranges,  // see Range
    int slot, int n_trials, int n_slots,
    const double* offset,  // (d)
    const double* levels,  // (P, n_slots, n_trials), in [0, 1)
    const Index* trials, const Real* nearest, const Real* masses,
    Index* chosen,  // (P) out
    Index* drawn,   // (P, n_trials) out
    double* points  // (P, n_slots, d) out
) {
  const Index n_segments = (n_rows + WARP - 1) / WARP, model = blockIdx.x / n_trials;
  const int own = blockIdx.x % n_trials, lane = threadIdx.x;
  const Range range(ranges, model, n_rows);
  X += range.start * d, weights += weights ? range.start : 0;
  Index best = model * n_trials;
  double least = infinity();
  for (Index at = model * n_trials; at < (model + 1) * n_trials; ++at) {
    double total = 0;
    for (Index i = lane; i < n_segments; i += WARP) total += masses[at * n_segments + i];
    total = group_sum(total, WARP);
    if (total < least) least = total, best = at;
  }
  const Index centre = slot < 0 ? 0 : trials[best];
  if (slot >= 0 && own == 0) {
    double* point = points + (model * n_slots + slot) * d;
    for (int j = lane; j < d; j += WARP) point[j] = X[centre * d + j] + offset[j];
    if (lane == 0) chosen[model] = centre;
  }
  if (slot + 1 == n_slots) return;

  // The first centre is a plain draw, so all its trials are the same.
  const double level = levels[(model * n_slots + slot + 1) * n_trials + (slot < 0 ? 0 : own)];
  Draw segment{level * least, (range.n - 1) / WARP};
  for (Index first = 0; first < n_segments; first += WARP) {
    segment.offer(first, first + lane < n_segments ? masses[best * n_segments + first + lane] : 0);
  }
  Draw draw{segment.excess, range.n - 1};
  const Index first = segment.found * WARP, row = min(first + lane, range.n - 1);
  const Real mass = mass_with(X, weights, d, slot, row, centre, nearest[model * n_rows + row]);
  draw.offer(first, first + lane < range.n ? mass : 0);
  if (lane == 0) drawn[blockIdx.x] = draw.found;
}
