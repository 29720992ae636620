// Find the rows that an importance sample may draw. backend/lottery.py is the reference.
#pragma once
#include "loading.cuh"

// A thread for each row. The candidates are listed in no fixed order.
extern "C" __global__ void __launch_bounds__(THREADS) list_candidates(
    const Bytes* costs, const Bytes* weights, int storage, Index n, Index start,
    double least_threshold, double per_weight, double per_row, Index n_certain, Index key,  // Odds
    int* n_listed,   // added to
    double* listed   // (n, 4) out: position, priority, bulk and remoteness
) {
  const Index row = thread_number(), position = start + row;
  if (row >= n) return;
  const double weight = weights ? stored_value<double>(weights, storage, row) : 1;
  const double remoteness = stored_value<double>(costs, storage, row) * sqrt(weight);
  const double bulk = position < n_certain ? 1 : weight * per_weight + (weight > 0) * per_row;
  const unsigned long long turns = (position + key) * 0x9E3779B97F4A7C15ull;
  const double root = sqrt(fmax(((turns >> 11) + 1) * 0x1p-53 - bulk, 0.0));
  if (root > 0 && !(remoteness > least_threshold * root)) return;
  double* out = listed + 4 * Index(atomicAdd(n_listed, 1));
  out[0] = position, out[1] = root > 0 ? remoteness / root : infinity();
  out[2] = bulk, out[3] = remoteness;
}
