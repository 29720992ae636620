// The rows of a pass: a centred copy or, in a build for a HALF format, the user's own values.
// Each of those is centred as it is read, to the bits that a copy would have.
#pragma once
#include "halves.cuh"
#include "weights.cuh"

#ifdef HALF
using Stored = HALF;
#else
using Stored = Real;
#endif

struct Matrix {
  const Stored* X;     // (n, d)
  const Real* origin;  // (d,) for half precision
  const Real* scales;  // (n,) for half precision that counts by direction, else null
  Index n;
  int d;

  struct Row {
    const Stored* values;
    const Real* origin;
    Real scale;

    __device__ __forceinline__ Real operator[](int j) const {
      return sizeof(Stored) == 2 ? centred<Real>(values[j], scale, origin[j]) : Real(values[j]);
    }
  };

  __device__ Matrix within(const Range& range) const {
    return {X + range.start * d, origin, scales ? scales + range.start : nullptr, range.n, d};
  }

  // The rows of a tile may be numbered in 32 bits, from its start.
  __device__ __forceinline__ Row row(Index start, int further = 0) const {
    const Real scale = sizeof(Stored) == 2 && scales ? scales[start + further] : 1;
    return {X + start * d + further * d, origin, scale};
  }
};
