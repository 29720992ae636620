// Sort the rows by label, so that a cluster's block finds its members without reading other labels.
//
// It is a counting sort over segments of the rows. Integer atomics decide where a bucket lies, but
// inside it the rows ascend, so sums over it repeat bit for bit.
#pragma once
#include "wide.cuh"

struct Bucket {
  int start, size;
};

// A row's label, or -1 if it has no weight in the model.
__device__ __forceinline__ int counted_label(
    const int* labels, const Weights& weights, const Index* ranges, Index model, Index row,
    Index n) {
  const Range range(ranges, model, n);
  return weights.within(range).of(model, row, range.n) > 0 ? labels[model * n + row] : -1;
}

// Count each label in each segment: a thread for each row and model.
extern "C" __global__ void __launch_bounds__(THREADS) count_labels(
    const int* labels,  // (P, n)
    Index P, Index n, int K, int n_segments, Index segment_rows,
    const Real* weights, const bool* masks, Index model_stride, Index row_stride,  // see Weights
    const Index* ranges,  // see Range
    int* places  // (P, n_segments, K), added to
) {
  const Index model = thread_number() / n, row = thread_number() % n;
  if (model >= P) return;
  const Weights row_weights{weights, masks, model_stride, row_stride};
  const int label = counted_label(labels, row_weights, ranges, model, row, n);
  if (label >= 0) atomicAdd(places + (model * n_segments + row / segment_rows) * K + label, 1);
}

// Turn those counts into the places where each segment's rows go: a thread for each slot.
extern "C" __global__ void __launch_bounds__(THREADS) open_buckets(
    Index P, int K, int n_segments,
    int* places,     // (P, n_segments, K) in and out
    int* n_placed,   // (P,), added to
    Bucket* buckets  // (P, K) out
) {
  const Index slot = thread_number(), model = slot / K;
  if (model >= P) return;
  int* own = places + model * n_segments * K + slot % K;
  int size = 0;
  for (Index segment = 0; segment < n_segments; ++segment) size += own[segment * K];
  int next = atomicAdd(n_placed + model, size);
  buckets[slot] = {next, size};
  for (Index segment = 0; segment < n_segments; ++segment) {
    const int count = own[segment * K];
    own[segment * K] = next;
    next += count;
  }
}

// Put the rows there: a warp for each segment and model.
extern "C" __global__ void __launch_bounds__(THREADS) fill_buckets(
    const int* labels, Index P, Index n, int K, int n_segments, Index segment_rows,  // as above
    const Real* weights, const bool* masks, Index model_stride, Index row_stride,    // see Weights
    const Index* ranges,  // see Range
    int* places,  // (P, n_segments, K), used up
    int* members  // (P, n) out
) {
  const Index model = warp_number() / n_segments, start = warp_number() % n_segments * segment_rows;
  if (model >= P) return;
  const Weights row_weights{weights, masks, model_stride, row_stride};
  const int lane = threadIdx.x % WARP;
  for (Index row = start + lane; row - lane < min(start + segment_rows, n); row += WARP) {
    const int label = counted_label(labels, row_weights, ranges, model, row, n);
    const unsigned fellows = __match_any_sync(ALL_LANES, label);
    const int leader = __ffs(fellows) - 1;
    int place = 0;
    if (lane == leader && label >= 0) {
      place = atomicAdd(places + warp_number() * K + label, __popc(fellows));
    }
    place = __shfl_sync(ALL_LANES, place, leader) + __popc(fellows & ((1u << lane) - 1));
    if (label >= 0) members[model * n + place] = row;
  }
}
