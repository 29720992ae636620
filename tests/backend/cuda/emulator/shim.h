// As much of CUDA C++ as the kernels use, for g++. Like NVRTC, it has no standard headers.
#pragma once
#include "scheduler.h"

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static  // blocks run one at a time

#define threadIdx place.thread
#define blockIdx place.block
#define blockDim place.block_size
#define gridDim place.grid_size

struct alignas(8) float2 { float x, y; };
struct alignas(16) float4 { float x, y, z, w; };
struct alignas(16) double2 { double x, y; };

template <typename T> T __ldg(const T* address) { return *address; }
template <typename T> T min(T a, T b) { return b < a ? b : a; }
template <typename T> T max(T a, T b) { return a < b ? b : a; }

#define SHIM_MATH(T, suffix)                                                  \
  inline T exp(T x) { return __builtin_exp##suffix(x); }                      \
  inline T log(T x) { return __builtin_log##suffix(x); }                      \
  inline T sqrt(T x) { return __builtin_sqrt##suffix(x); }                    \
  inline T fabs(T x) { return __builtin_fabs##suffix(x); }                    \
  inline T fma(T x, T y, T z) { return __builtin_fma##suffix(x, y, z); }      \
  inline T fmin(T x, T y) { return x < y || y != y ? x : y; }                 \
  inline T fmax(T x, T y) { return x > y || y != y ? x : y; }                 \
  inline bool isfinite(T x) { return __builtin_isfinite(x); }
SHIM_MATH(float, f)
SHIM_MATH(double, )

// The fast intrinsics follow their documented formulas, so they round about as badly.
inline float __expf(float x) { return __builtin_exp2f(x * 1.44269504f); }
inline float __powf(float x, float y) { return __builtin_exp2f(y * __builtin_log2f(x)); }
inline float __fdividef(float x, float y) { return fabs(y) > 0x1p126f ? x * 0 : x * (1 / y); }

inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }
inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }
inline float __double2float_ru(double x) {
  return float(x) < x ? __builtin_nextafterf(x, __builtin_inff()) : float(x);
}
inline long long __double_as_longlong(double x) { return __builtin_bit_cast(long long, x); }

// The two PTX conversions of halves.cuh: IEEE 754 binary16, rounded to the nearest even.
inline float from_float16(unsigned short bits) {
  const int exponent = bits >> 10 & 31, fraction = bits & 1023;
  const float size = exponent == 31 ? __int_as_float(0x7f800000 | fraction)
                                    : (fraction + (exponent ? 1024 : 0)) * 0x1p-25f *
                                          (1 << max(exponent, 1));
  return bits >> 15 ? -size : size;
}

inline unsigned short to_float16(float x) {
  const unsigned bits = __builtin_bit_cast(unsigned, x), sign = bits >> 16 & 0x8000;
  if (!(fabs(x) < 65520)) return sign | (x == x ? 0x7c00 : 0x7fff);
  const int exponent = max(int(bits >> 23 & 255) - 127, -14);
  const int steps = __builtin_rintf(fabs(x) * __int_as_float((137 - exponent) << 23));
  return sign | (((exponent + 14) << 10) + steps);
}

// One thread runs at a time. Atomic operations are no race, so the race checker does not see them.
template <typename T>
__attribute__((no_sanitize("thread"), noinline)) T atomicAdd(T* address, T value) {
  static_assert(T(0.5) == 0, "atomic sums of floats would differ between runs");
  return (*address += value) - value;
}

__attribute__((no_sanitize("thread"), noinline)) inline void atomicMax(long long* at, long long x) {
  if (x > *at) *at = x;
}

inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline int __ffs(unsigned bits) { return __builtin_ffs(bits); }

inline void __syncthreads(int line = __builtin_LINE()) { wait_for_block(line); }

template <typename T>
T __shfl_sync(unsigned mask, T value, int lane, int line = __builtin_LINE()) {
  unsigned long long bits = 0;
  __builtin_memcpy(&bits, &value, sizeof value);
  bits = exchange_in_warp(mask, bits, line)[lane];
  __builtin_memcpy(&value, &bits, sizeof value);
  return value;
}

template <typename T>
T __shfl_xor_sync(unsigned mask, T value, int offset, int line = __builtin_LINE()) {
  return __shfl_sync(mask, value, threadIdx.x % 32 ^ offset, line);
}

inline unsigned lanes_holding(const unsigned long long* values, unsigned value) {
  unsigned lanes = 0;
  for (int lane = 0; lane < 32; ++lane) lanes |= unsigned(values[lane] == value) << lane;
  return lanes;
}

inline unsigned __ballot_sync(unsigned mask, bool vote, int line = __builtin_LINE()) {
  return lanes_holding(exchange_in_warp(mask, vote, line), true);
}

inline unsigned __match_any_sync(unsigned mask, unsigned value, int line = __builtin_LINE()) {
  return lanes_holding(exchange_in_warp(mask, value, line), value);
}

// A parameter's type as NumPy spells it, with 128 added to the kind of a pointer.
struct TypeCode {
  unsigned char kind, size;
};
template <typename T>
constexpr TypeCode type_code = {
    T(0.5) == 1 ? 'b' : T(0.5) ? 'f' : T(-1) < 0 ? 'i' : 'u', sizeof(T)};
template <typename T>
constexpr TypeCode type_code<T*> = [] {
  if constexpr (__is_class(T)) {
    return TypeCode{128 + 'u', 1};  // structures live in arrays of bytes
  } else {
    return TypeCode{128 + type_code<T>.kind, sizeof(T)};
  }
}();

template <auto KERNEL, typename = decltype(KERNEL)>
struct EntryPoint;

template <auto KERNEL, typename... Parameters>
struct EntryPoint<KERNEL, void (*)(Parameters...)> {
  static constexpr TypeCode signature[] = {type_code<Parameters>..., {}};

  static void call(void** next) {
    struct InOrder {  // braces evaluate their elements from left to right
      InOrder(Parameters... arguments) { KERNEL(arguments...); }
    };
    InOrder{*static_cast<Parameters*>(*next++)...};
  }
};

#define EXPORTED extern "C" __attribute__((visibility("default")))
#define EXPORT_KERNEL(name)                                                          \
  EXPORTED void call_##name(void** arguments) { EntryPoint<name>::call(arguments); } \
  EXPORTED const TypeCode* signature_##name() { return EntryPoint<name>::signature; }

// A build has no variables without a value but its __shared__ ones, which so make up its .bss.
extern "C" __attribute__((visibility("hidden"))) char __bss_start[], _end[];
EXPORTED char* shared_begin() { return __bss_start; }
EXPORTED char* shared_end() { return _end; }
