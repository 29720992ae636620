// How the rows of pairs of components lie along the line between them: what valleys are sought in.
#include "posterior.cuh"

// Turn log(weight * density) into each row's weight times its posteriors, a thread to each row.
extern "C" __global__ void __launch_bounds__(WARP) weigh(
    const Real* log_joint,  // (K, n)
    const Real* weights,    // (n,) or null
    Index n, int K,
    double* masses,        // (K, n) out
    double* log_densities  // (n,) out
) {
  const Index row = Index(blockIdx.x) * WARP + threadIdx.x;
  if (row >= n) return;
  Posterior posterior = Posterior::blank();
  for (int k = 0; k < K; ++k) posterior.meet(log_joint[k * n + row], k);
  const double factor = double(weights ? weights[row] : 1) / posterior.total;
  for (int k = 0; k < K; ++k) {
    masses[k * n + row] = factor * posterior.membership(log_joint[k * n + row]);
  }
  log_densities[row] = -posterior.cost();
}

// Sum each component's masses m as m, m w and m log density, a warp to each.
extern "C" __global__ void __launch_bounds__(WARP) sum_masses(
    const double* masses, const double* log_densities, const Real* weights, Index n,  // as above
    double* totals  // (3, K) out
) {
  double sums[3] = {};
  for (Index row = threadIdx.x; row < n; row += WARP) {
    const double mass = masses[blockIdx.x * n + row];
    sums[0] += mass;
    sums[1] += mass * (weights ? weights[row] : 1);
    sums[2] += mass * log_densities[row];
  }
#pragma unroll
  for (int s = 0; s < 3; ++s) {
    const double total = group_sum(sums[s], WARP);
    if (threadIdx.x == 0) totals[s * gridDim.x + blockIdx.x] = total;
  }
}

// Sum a pair's masses times clip(edge - normal . x, 0, 1) for each edge, a warp to each pair.
extern "C" __global__ void __launch_bounds__(WARP, 1) sum_below(
    const Real* X, Index n, int d,
    const double* masses,   // (K, n)
    const Index* pairs,     // (E, 2)
    const double* normals,  // (E, d)
    const double* edges,    // (E, EDGES)
    double* below           // (E, EDGES) out
) {
  const Index pair = blockIdx.x;
  const double *one = masses + pairs[2 * pair] * n, *other = masses + pairs[2 * pair + 1] * n;
  double sums[EDGES] = {};
  for (Index row = threadIdx.x; row < n; row += WARP) {
    const double mass = one[row] + other[row];
    if (mass == 0) continue;
    double t = 0;
    for (int j = 0; j < d; ++j) t += normals[pair * d + j] * X[row * d + j];
#pragma unroll
    for (int e = 0; e < EDGES; ++e) {
      sums[e] += mass * fmin(fmax(edges[pair * EDGES + e] - t, 0.0), 1.0);
    }
  }
#pragma unroll
  for (int e = 0; e < EDGES; ++e) {
    const double total = group_sum(sums[e], WARP);
    if (threadIdx.x == 0) below[pair * EDGES + e] = total;
  }
}
