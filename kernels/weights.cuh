// What each row weighs in each model.
#pragma once
#include "numbers.cuh"

struct Weights {
  const Real* weights;  // (n,) or null
  const bool* masks;    // (P, n) or null
  Index model_stride, row_stride;

  // Past the last row, nothing.
  __device__ Real of(Index model, Index row, Index n) const {
    if (row >= n || (masks && !masks[model * model_stride + row * row_stride])) return 0;
    return weights ? weights[row] : 1;
  }
};
