// The neighbours pass. A block takes a task, and each thread one of its queries.
//
// The queries and ROWS members of their list are staged DEPTH columns at a time, by coalesced reads.
// Each thread sums its ROWS squared distances in registers, and inserts the few that beat its last
// neighbour. No two tasks of a launch share a query, so nothing is written twice.
#include "numbers.cuh"

constexpr int ROWS = 32, DEPTH = 16;

extern "C" __global__ void __launch_bounds__(THREADS, 1) meet(
    const Real* queries,  // (m, d)
    const int* own,       // (m,): the row that is not a query's neighbour, or -1
    const Real* X,        // (n, d)
    const int* members,   // (n,): positions in X, list after list
    const int* order,     // (m,): the queries, by the list that they visit
    const int* tasks,     // (blocks, 4): a run of `order`, and one of `members`
    int d, int k,
    int* all_positions,  // (m, k), changed in place
    Real* all_squares    // (m, k), ascending, changed in place
) {
  __shared__ Real asked[THREADS][DEPTH + 1], listed[DEPTH][ROWS + 4];
  const int* task = tasks + 4 * Index(blockIdx.x);
  const int start = task[0], n_queries = task[1] - start, end = task[3];
  const bool asking = threadIdx.x < n_queries;
  const Index query = order[start + (asking ? threadIdx.x : 0)];
  int* positions = all_positions + query * k;
  Real* squares = all_squares + query * k;
  Real bound = asking ? squares[k - 1] : -1;

  for (int first = task[2]; first < end; first += ROWS) {
    Real sums[ROWS] = {};
    for (int column = 0; column < d; column += DEPTH) {
      const int depth = min(DEPTH, d - column);
      __syncthreads();  // the last columns are no longer read
      for (int at = threadIdx.x; at < (THREADS + ROWS) * depth; at += THREADS) {
        const int i = at / depth, j = at % depth;
        if (i < THREADS) {
          asked[i][j] = queries[Index(order[start + min(i, n_queries - 1)]) * d + column + j];
        } else {
          listed[j][i - THREADS] = X[Index(members[min(first + i - THREADS, end - 1)]) * d + column + j];
        }
      }
      __syncthreads();  // these columns are staged
      for (int j = 0; j < depth; ++j) {
        const Real value = asked[threadIdx.x][j];
#pragma unroll
        for (int i = 0; i < ROWS; ++i) {
          const Real z = value - listed[j][i];
          sums[i] = fma(z, z, sums[i]);
        }
      }
    }
#pragma unroll
    for (int i = 0; i < ROWS; ++i) {
      if (sums[i] < bound && first + i < end && members[first + i] != own[query]) {
        int place = k - 1;
        for (; place > 0 && squares[place - 1] > sums[i]; --place) {
          positions[place] = positions[place - 1], squares[place] = squares[place - 1];
        }
        positions[place] = members[first + i], squares[place] = sums[i];
        bound = squares[k - 1];
      }
    }
  }
}
