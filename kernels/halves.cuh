// The two half-precision formats. Nothing is computed in them, and NVRTC has no header for them.
#pragma once
#include "numbers.cuh"

#ifdef __CUDA_ARCH__  // the emulator has its own
__device__ __forceinline__ float from_float16(unsigned short bits) {
  float value;
  asm("cvt.f32.f16 %0, %1;" : "=f"(value) : "h"(bits));
  return value;
}

__device__ __forceinline__ unsigned short to_float16(float value) {
  unsigned short bits;
  asm("cvt.rn.f16.f32 %0, %1;" : "=h"(bits) : "f"(value));
  return bits;
}
#endif

struct Float16 {
  unsigned short bits;

  __device__ operator float() const { return from_float16(bits); }
};

struct BFloat16 {
  unsigned short bits;

  __device__ operator float() const { return __int_as_float(unsigned(bits) << 16); }
};

// A stored value as the passes see it. `scale` is 1, or brings the row to unit length when it is
// applied twice: so it is within the dtype's range whatever that length is.
template <typename T>
__device__ __forceinline__ T centred(T value, T scale, T origin) {
  return fma(value * scale, scale, -origin);
}
