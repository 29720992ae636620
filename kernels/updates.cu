// The solvers' updates, in float64, for a whole population at once. backend/updates.py has
// their formulas. A model that is not running is copied as it is.
#include "whiten.cuh"

constexpr double TINY = 2.2250738585072014e-308;  // stands in for a count of zero

// Add up a value of each thread, in a fixed order. The whole block must call it.
__device__ __forceinline__ double block_sum(double value) {
  __shared__ double of_warps[MOST_THREADS / WARP];
  value = group_sum(value, WARP);
  __syncthreads();  // the previous sum is no longer read
  if (threadIdx.x % WARP == 0) of_warps[threadIdx.x / WARP] = value;
  __syncthreads();  // every warp has added up
  double total = 0;
  for (int warp = 0; warp < blockDim.x / WARP; ++warp) total += of_warps[warp];
  return total;
}

struct Status {
  int steps = 0, phase = RUNNING;

  // `all` is (P, 2), or null before the first step.
  __device__ Status(const int* all, Index model) {
    if (all) steps = all[2 * model], phase = all[2 * model + 1];
  }

  __device__ bool running() const { return phase == RUNNING; }

  __device__ void count_step(bool converged, Index max_iter) {
    if (running()) ++steps, phase = converged ? CONVERGED : steps >= max_iter ? SPENT : RUNNING;
  }

  __device__ void write(int* all, Index model) const {
    all[2 * model] = steps, all[2 * model + 1] = phase;
  }
};

// What decides whether a model's step has converged.
struct Moves {
  double total;   // of the squared moves
  double gain;    // the same, times the counts, over the moves that are more than rounding
  double n_real;  // of those

  // The whole block must call it.
  __device__ Moves in_block() const {
    return {block_sum(total), block_sum(gain), block_sum(n_real)};
  }
};
static_assert(sizeof(Moves) == MOVES_BYTES, "the host allocates MOVES_BYTES for each block");

// Count the step of this block's model. The whole block must call it.
__device__ __forceinline__ void count_move(
    const Moves& moves, const bool* active, const int* statuses, const double* objective, int K,
    Index max_iter, double tol, const double* scales, bool* still_active, int* new_statuses) {
  const Index model = blockIdx.x, slots = model * K;
  const double limit = scales ? tol * scales[model] : tol;
  const bool small =
      objective ? moves.gain <= tol * objective[model] : moves.total <= limit || moves.n_real == 0;
  Status status(statuses, model);
  status.count_step(tol >= 0 && small, max_iter);
  for (int k = threadIdx.x; k < K; k += blockDim.x) {
    still_active[slots + k] = active[slots + k] && status.running();
  }
  if (threadIdx.x == 0) status.write(new_statuses, model);
}

// Move centres to their rows' means, with `lanes` lanes for each slot. A model's blocks (grid y)
// take its slots in turn. If there are several, `finish_move` counts the step.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) move(
    const double* points,     // (P, K, d)
    const bool* active,       // (P, K)
    const int* statuses,      // see Status
    const double* counts,     // (P, K)
    const double* first,      // (P, K, d)
    const double* gained_counts, const double* gained_first,  // by reseeding, or null
    const double* squares,    // (P, K) after an assign pass, else null
    const double* objective,  // (P,) after a fuzzy pass, else null
    int K, int d, int lanes,
    Index max_iter, double tol,
    const double* scales,  // (P,) on the tolerance, or null
    const double* offset, double eps, bool unit,  // Moving
    Moves* parts,                                         // (P, blocks per model) out, or null
    double* moved, bool* still_active, int* new_statuses  // out
) {
  const Index model = blockIdx.x, slots = model * K;
  const Status status(statuses, model);
  double weight = 0;
  for (int k = threadIdx.x; objective && k < K; k += blockDim.x) weight += counts[slots + k];
  const double fuzzy_spread = objective ? objective[model] / fmax(block_sum(weight), TINY) : 0;

  const int lane = threadIdx.x % lanes, at_once = blockDim.x / lanes;
  Moves own = {};
  for (int start = blockIdx.y * at_once; start < K; start += gridDim.y * at_once) {
    const int k = start + threadIdx.x / lanes, width = k < K ? d : 0;
    const Index slot = slots + min(k, K - 1);
    const double* point = points + slot * d;
    const double count = counts[slot] + (gained_counts ? gained_counts[slot] : 0);
    const bool filled = count > LEAST_REMAINDER * counts[slot];
    bool moving = status.running() && active[slot] && filled;
    const auto to_mean = [&](int j) {
      const double sum = first[slot * d + j] + (gained_first ? gained_first[slot * d + j] : 0);
      return sum / fmax(count, TINY);
    };
    const auto mean = [&](int j) { return point[j] + to_mean(j); };

    double length = 0;
    if (unit) {
      for (int j = lane; j < width; j += lanes) length += mean(j) * mean(j);
      length = sqrt(group_sum(length, lanes));
      moving = moving && length > 0;
    }
    double moves = 0, noise = 0;
    for (int j = lane; j < width; j += lanes) {
      const double shift = !moving ? 0 : unit ? mean(j) / length - point[j] : to_mean(j);
      const double centred = point[j] - offset[j];
      moved[slot * d + j] = point[j] + shift;
      moves += shift * shift;
      noise += 4 * eps * eps * centred * centred + 0x1p-104 * point[j] * point[j];
    }
    moves = group_sum(moves, lanes), noise = group_sum(noise, lanes);
    noise += 4 * eps * eps * (objective ? fuzzy_spread : filled ? squares[slot] / count : 0);
    if (lane == 0) own.total += moves;
    if (lane == 0 && moves > noise) ++own.n_real, own.gain += count * moves;
  }

  own = own.in_block();
  if (!parts) {
    count_move(
        own, active, statuses, objective, K, max_iter, tol, scales, still_active, new_statuses);
  } else if (threadIdx.x == 0) {
    parts[model * gridDim.y + blockIdx.y] = own;
  }
}

// A block for each model.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) finish_move(
    const Moves* parts, int n_parts, const bool* active, const int* statuses,
    const double* objective, int K, Index max_iter, double tol, const double* scales,  // see move
    bool* still_active, int* new_statuses  // out
) {
  Moves own = {};
  for (int at = threadIdx.x; at < n_parts; at += blockDim.x) {
    const Moves& part = parts[Index(blockIdx.x) * n_parts + at];
    own = {own.total + part.total, own.gain + part.gain, own.n_real + part.n_real};
  }
  own = own.in_block();
  count_move(
      own, active, statuses, objective, K, max_iter, tol, scales, still_active, new_statuses);
}

// Turn mixtures into what a pass reads: a block for each slot. Of a model that is not running,
// only `active` is written.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) factor(
    const double* weights,      // (P, K)
    const double* covariances,  // (P, K, d, d) if `full`, else (P, K, d)
    const int* statuses,        // see Status
    int K, int d, bool full,
    double* log_norms, double* whiteners, bool* active  // out
) {
  const Index slot = blockIdx.x, size = full ? d * d : d;
  const bool running = Status(statuses, slot / K).running();
  if (threadIdx.x == 0) active[slot] = running && weights[slot] > 0;
  if (!running) return;

  const double* C = covariances + slot * size;
  double* W = whiteners + slot * size;
  const auto least = [&](int j) { return 0x1p-52 * C[j * d + j]; };
  for (double ridge = 0; full && ridge <= 1; ridge = fmax(FIRST_RIDGE, RIDGE_GROWTH * ridge)) {
    whiten_matrix(C, ridge, least, d, W);
    int raised = 0;  // pivots, as in whiten_with_ridge
    for (int j = threadIdx.x; j < d; j += blockDim.x) {
      raised += !(W[j * d + j] * W[j * d + j] * least(j) < 0.5);
    }
    if (block_sum(raised) == 0) break;
  }
  double logs = 0;
  for (int j = threadIdx.x; j < d; j += blockDim.x) {
    if (!full) W[j] = 1 / sqrt(C[j]);
    logs += log(W[full ? j * d + j : j]) - 0.91893853320467274178;  // log(2 pi) / 2
  }
  logs = block_sum(logs);
  if (threadIdx.x == 0) log_norms[slot] = logs + (weights[slot] > 0 ? log(weights[slot]) : 0);
}

// A slot's factors in the M-step.
struct Scales {
  double root;    // turns first moments into shift * sqrt(count)
  double taming;  // its part in the pooled covariance
  double own;     // turns its scatter into its covariance
};
static_assert(sizeof(Scales) == SCALES_BYTES, "the host allocates SCALES_BYTES for each slot");

// The M-step. The blocks of a model, along the grid's y axis, each take some entries of all its
// covariances; with `isotropic` there must be only one.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) maximise(
    const double* points,  // (P, K, d), which the moments are about
    const bool* active,    // (P, K), or null to go by `old_weights`
    const double* counts, const double* first, const double* second,  // Moments
    int K, int d, int size,                                           // of a covariance
    const double* floor, double rounding, double shrinkage, bool shared, bool isotropic,
    Scales* all_scales,   // (P, blocks per model, K) scratch
    double* all_pooled,   // (P, size) scratch
    double* weights, double* means, double* covariances,  // out
    // The rest is for a step of EM, and null otherwise.
    const double* old_weights, const double* old_covariances,
    const double* old_likelihoods, const double* old_entropies, const int* statuses,  // Progress
    const double* likelihood_sums, const double* entropy_sums, const double* weight_sums,
    Index max_iter, double tol,
    double* likelihoods, double* entropies, int* new_statuses  // out
) {
  const Index model = blockIdx.x, slots = model * K;
  const int begin = Index(size) * blockIdx.y / gridDim.y;
  const int n_entries = Index(size) * (blockIdx.y + 1) / gridDim.y - begin;
  const int diagonal = size > d ? d + 1 : 1;  // the stride along it
  Status status(statuses, model);
  const bool running = status.running();

  if (new_statuses && blockIdx.y == 0 && threadIdx.x == 0) {
    const double weight = fmax(weight_sums[model], TINY);
    const double likelihood = running ? likelihood_sums[model] / weight : old_likelihoods[model];
    likelihoods[model] = likelihood;
    entropies[model] = running ? entropy_sums[model] / weight : old_entropies[model];
    status.count_step(statuses && fabs(likelihood - old_likelihoods[model]) < tol, max_iter);
    status.write(new_statuses, model);
  }

  double total = 0;
  for (int k = threadIdx.x; k < K; k += blockDim.x) total += counts[slots + k];
  total = fmax(block_sum(total), TINY);
  const Index stride = Index(gridDim.y) * blockDim.x;
  for (Index at = blockIdx.y * blockDim.x + threadIdx.x; at < Index(K) * d; at += stride) {
    const Index slot = slots + at / d, entry = slots * d + at;
    means[entry] = points[entry] + (running ? first[entry] / fmax(counts[slot], TINY) : 0);
    if (at % d) continue;
    const bool used = active ? active[slot] : old_weights[slot] > 0;
    weights[slot] = running ? used * fmax(counts[slot] / total, LEAST_WEIGHT) : old_weights[slot];
  }
  if (!running) {
    for (Index at = threadIdx.x; at < Index(K) * n_entries; at += blockDim.x) {
      const Index entry = (slots + at / n_entries) * size + begin + at % n_entries;
      covariances[entry] = old_covariances[entry];
    }
    return;
  }

  Scales* scales = all_scales + (model * gridDim.y + blockIdx.y) * K;
  const auto scatter = [&](int k, int entry) {  // about the mean, and symmetric to the last bit
    const int i = size > d ? entry / d : entry, j = entry % d;
    const double* sums = first + (slots + k) * d;
    const double product = (sums[i] * scales[k].root) * (sums[j] * scales[k].root);
    const double rest = second[(slots + k) * size + entry] - product;
    return i == j ? fmax(rest + rounding * (rest + product), 0.0) : rest;
  };
  const bool shrinks = shrinkage > 0 && !shared;
  double typical = 0;
  for (int k = threadIdx.x; k < K; k += blockDim.x) {
    const double count = counts[slots + k];
    scales[k] = {sqrt(count) / fmax(count, TINY), 1, 1 / fmax(count + shrinkage, TINY)};
    if (!shrinks) continue;
    double least = floor[0], spread = 0;
    for (int j = 1; j < d; ++j) least = fmin(least, floor[j]);
    for (int j = 0; j < d; ++j) spread += scatter(k, j * diagonal) * (least / floor[j]);
    scales[k].taming = log(least + spread / d / fmax(count, TINY));
    typical += count * scales[k].taming;
  }
  if (shrinks) {
    typical = block_sum(typical) / total;
    for (int k = threadIdx.x; k < K; k += blockDim.x) {
      scales[k].taming = fmin(OUTLYING_SPREAD * exp(typical - scales[k].taming), 1.0);
    }
  }
  __syncthreads();  // the scales are complete

  double* pooled = all_pooled + model * size;
  for (int entry = begin + threadIdx.x; entry < begin + n_entries; entry += blockDim.x) {
    double sum = 0;
    for (int k = 0; k < K && (shrinks || shared); ++k) sum += scales[k].taming * scatter(k, entry);
    pooled[entry] = sum / total;
  }
  __syncthreads();  // the pooled covariance is complete

  for (Index at = threadIdx.x; at < Index(K) * n_entries; at += blockDim.x) {
    const int k = at / n_entries, entry = begin + at % n_entries;
    const double smoothed =
        shared ? pooled[entry] : (scatter(k, entry) + shrinkage * pooled[entry]) * scales[k].own;
    covariances[(slots + k) * size + entry] =
        smoothed + (entry % diagonal ? 0 : floor[entry / diagonal]);
  }
  if (!isotropic) return;
  __syncthreads();  // the variances are complete
  for (int k = threadIdx.x; k < K; k += blockDim.x) {
    double *variances = covariances + (slots + k) * size, trace = 0;
    for (int j = 0; j < d; ++j) trace += variances[j * diagonal];
    for (int j = 0; j < d; ++j) variances[j * diagonal] = trace / d;
  }
}
