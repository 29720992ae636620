// Turn rows as the user stores them into the centred rows of a pass, and check them on the way.
#pragma once
#include "halves.cuh"

using Bytes = unsigned char;

enum Storage { FLOAT16, BFLOAT16, FLOAT32, FLOAT64 };

template <typename T>
__device__ __forceinline__ T stored_value(const Bytes* X, int storage, Index at) {
  if (storage == FLOAT16) return reinterpret_cast<const Float16*>(X)[at];
  if (storage == BFLOAT16) return reinterpret_cast<const BFloat16*>(X)[at];
  if (storage == FLOAT32) return reinterpret_cast<const float*>(X)[at];
  return reinterpret_cast<const double*>(X)[at];
}

template <typename T>
__device__ __forceinline__ T warp_max(T value) {
  for (int offset = WARP / 2; offset > 0; offset /= 2) {
    value = fmax(value, __shfl_xor_sync(ALL_LANES, value, offset));
  }
  return value;
}

// Values are divided by the largest first, so that no square leaves the dtype's range.
template <typename T>
__device__ __forceinline__ void write_scale(const Bytes* X, int storage, Index row, int d, T* out) {
  const Index begin = row * d + threadIdx.x % WARP, end = (row + 1) * d;
  T peak = 0, square = 0;
  for (Index at = begin; at < end; at += WARP) {
    peak = fmax(peak, fabs(stored_value<T>(X, storage, at)));
  }
  peak = warp_max(peak);
  for (Index at = begin; at < end; at += WARP) {
    const T part = stored_value<T>(X, storage, at) / peak;
    square = fma(part, part, square);
  }
  square = group_sum(square, WARP);
  if (threadIdx.x % WARP == 0) out[row] = 1 / sqrt(double(peak)) / sqrt(sqrt(double(square)));
}

// The scales that bring rows to unit length (see `centred`), a warp to each. Zeros give NaN.
extern "C" __global__ void __launch_bounds__(THREADS, 1) unit_scales(
    const Bytes* X, int storage, Index n, int d, Bytes* scales, bool wide) {
  const Index row = thread_number() / WARP;
  if (row >= n) return;
  if (wide) write_scale(X, storage, row, d, reinterpret_cast<double*>(scales));
  if (!wide) write_scale(X, storage, row, d, reinterpret_cast<float*>(scales));
}

// Centre rows. Threads stride over the values.
extern "C" __global__ void __launch_bounds__(THREADS) load(
    const Bytes* X, int storage, Index n, int d,
    const Bytes* origin, const Bytes* scales, bool wide,  // (d,), and (n,) or null
    const Index* positions, Index n_loaded,               // the rows to load, or null for all
    Bytes* out, bool wide_out,                            // (n_loaded, d), or null
    Index* extent  // or null: two doubles, raised to the largest magnitude, and to 1 by a NaN
) {
  const auto run = [&](auto reach) {
    using T = decltype(reach);
    const Index stride = Index(gridDim.x) * THREADS, more_rows = stride / d;
    const int more_columns = stride % d;
    bool has_nan = false;
    int j = thread_number() % d;
    for (Index i = thread_number() / d; i < n_loaded; i += more_rows, j += more_columns) {
      if (j >= d) j -= d, ++i;
      if (i >= n_loaded) break;
      const Index row = positions ? (positions[i] % n + n) % n : i;
      const T value = stored_value<T>(X, storage, row * d + j);
      const T scale = scales ? reinterpret_cast<const T*>(scales)[row] : 1;
      const T x = centred(value, scale, reinterpret_cast<const T*>(origin)[j]);
      if (out && wide_out) reinterpret_cast<double*>(out)[i * d + j] = x;
      if (out && !wide_out) reinterpret_cast<float*>(out)[i * d + j] = x;
      reach = fmax(reach, fabs(x));
      has_nan |= x != x;
    }
    if (!extent) return;
    reach = warp_max(reach);
    has_nan = __ballot_sync(ALL_LANES, has_nan);
    if (threadIdx.x % WARP) return;
    atomicMax(extent, __double_as_longlong(reach));  // magnitudes are in the order of their bits
    if (has_nan) atomicMax(extent + 1, __double_as_longlong(1));
  };
  if (wide) run(0.0);
  if (!wide) run(0.0f);
}
