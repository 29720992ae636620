// Arithmetic in the dtype of the rows, which the host names as REAL.
// NVRTC has no standard headers, so the limits are spelled out.
#pragma once

using Real = REAL;
using Index = long long;

[[maybe_unused]] constexpr int WARP = 32;
[[maybe_unused]] constexpr unsigned ALL_LANES = 0xffffffffu;
[[maybe_unused]] constexpr Real LARGEST =
    sizeof(Real) == 4 ? 3.4028234663852886e38 : 1.7976931348623157e308;
[[maybe_unused]] constexpr Real EPSILON = sizeof(Real) == 4 ? 0x1p-23 : 0x1p-52;
// More than a sum can lose to numbers that are flushed to zero.
[[maybe_unused]] constexpr Real UNDERFLOW_LOSS = sizeof(Real) == 4 ? 1e-33 : 1e-300;

__device__ __forceinline__ Real infinity() { return __int_as_float(0x7f800000); }

// float32 takes the special-function unit. Its error grows with |log(result)|, so it is large only
// in memberships too small to count.
__device__ __forceinline__ float quick_exp(float x) { return __expf(x); }
__device__ __forceinline__ double quick_exp(double x) { return exp(x); }
__device__ __forceinline__ float quick_pow(float x, float power) { return __powf(x, power); }
__device__ __forceinline__ double quick_pow(double x, double power) { return exp(power * log(x)); }
__device__ __forceinline__ float quick_divide(float x, float y) { return __fdividef(x, y); }
__device__ __forceinline__ double quick_divide(double x, double y) { return x / y; }

// A long sum with close to float64 accuracy, in eight bytes. All zero bits are the empty sum.
template <typename T>
struct RunningSum;

template <>
struct RunningSum<double> {
  double sum;

  __device__ void add(double term) { sum += term; }
  __device__ double total() const { return sum; }
};

// Consumer cards run float64 at 1/64 speed, so float32 carries its rounding error in a second
// float instead (Knuth's two-sum).
template <>
struct alignas(8) RunningSum<float> {
  float sum, error;

  __device__ void add(float term) {
    const float next = sum + term, taken = next - sum;
    error += (sum - (next - taken)) + (term - taken);
    sum = next;
  }
  __device__ double total() const { return isfinite(sum) ? double(sum) + double(error) : sum; }
};

using Running = RunningSum<Real>;

// For a grid that is a line.
__device__ __forceinline__ Index thread_number() {
  return Index(blockIdx.x) * blockDim.x + threadIdx.x;
}

// Add up each aligned group of `lanes` lanes, a power of two. The whole warp must call it.
template <typename T>
__device__ __forceinline__ T group_sum(T value, int lanes) {
  for (int offset = lanes / 2; offset > 0; offset /= 2) {
    value += __shfl_xor_sync(ALL_LANES, value, offset);
  }
  return value;
}
