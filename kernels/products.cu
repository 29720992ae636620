// The passes for rows too wide for the fused kernels, a stage at a time, for any d.
// The slots of the models in a launch are numbered together, from 0 to S = P * K.
#include "wide_memberships.cuh"
#include "wide_moments.cuh"
#include "wide_nearest.cuh"
#include "wide_reseeding.cuh"
#include "wide_squares.cuh"

// Put the slots in the dtype of the rows, a warp to each.
extern "C" __global__ void __launch_bounds__(WARP) convert(
    const double* points,     // (S, d)
    const double* shapes,     // (S, shape_size): anchors or whiteners
    const double* log_norms,  // (S,) or null
    const bool* active,       // (S,)
    const double* offset,     // (d,) or null: taken off the points and anchors
    int d, Index shape_size,
    Real* centres, Real* real_shapes, Real* levels,  // out: the first three
    Real* lengths,                                   // (S,) out: |c|, or -1 in an unused slot
    Real* precisions, Real* factors,  // (S, d) out, or null: w^2 and c w^2 for diagonal whiteners w
    Float16* narrowed, int width      // (S, width) out for the screen, or null
) {
  const Index slot = blockIdx.x;
  for (Index at = slot * shape_size + threadIdx.x; at < (slot + 1) * shape_size; at += WARP) {
    real_shapes[at] = shapes[at] - (offset && !log_norms ? offset[at % d] : 0);
  }
  double square = 0;
  for (Index at = slot * d + threadIdx.x; at < (slot + 1) * d; at += WARP) {
    const Real centre = centres[at] = points[at] - (offset ? offset[at - slot * d] : 0);
    const Real scale = precisions ? shapes[at] : 1;
    if (precisions) precisions[at] = scale * scale, factors[at] = centre * (scale * scale);
    square += double(centre * scale) * (centre * scale);
  }
  square = group_sum(square, WARP);
  Real length = sqrt(square);
  if (narrowed) length = narrow(centres + slot * d, square, d, width, narrowed + slot * width);
  if (threadIdx.x == 0) {
    lengths[slot] = active[slot] ? length : -1;
    levels[slot] = log_norms ? log_norms[slot] : 0;
  }
}

// Square the rows, a warp to each.
extern "C" __global__ void __launch_bounds__(THREADS) square_rows(
    const Real* X, Index n, int d,
    bool summed,
    Real* squares  // (n,) if `summed`, else (n, d) out
) {
  const Index row = warp_number();
  if (row >= n) return;
  Real part = 0;
  for (Index at = row * d + threadIdx.x % WARP; at < (row + 1) * d; at += WARP) {
    part += X[at] * X[at];
    if (!summed) squares[at] = X[at] * X[at];
  }
  part = group_sum(part, WARP);
  if (summed && threadIdx.x % WARP == 0) squares[row] = part;
}
