// What each row weighs in each model.
#pragma once
#include "numbers.cuh"

// The rows that a model sees: all n, or its own range, which is then at most n long. It numbers
// them from the range's start, and has a line of n in each result for rows.
struct Range {
  Index start = 0, n;

  // `ranges` is (P, 2), each a first row and the one after the last, or null.
  __device__ Range(const Index* ranges, Index model, Index n) : n(n) {
    if (ranges) start = ranges[2 * model], this->n = min(ranges[2 * model + 1] - start, n);
  }
};

struct Weights {
  const Real* weights;  // (n,) or null
  const bool* masks;    // (P, n) or null
  Index model_stride, row_stride;

  __device__ Weights within(const Range& range) const {
    return {weights ? weights + range.start : nullptr, masks, model_stride, row_stride};
  }

  // Past the last row, nothing.
  __device__ Real of(Index model, Index row, Index n) const {
    if (row >= n || (masks && !masks[model * model_stride + row * row_stride])) return 0;
    return weights ? weights[row] : 1;
  }
};
