// What loading, sampling and summarising do to rows, for both dtypes in one build. As CuPy's array
// operations, each combination of operation, dtype and rank would be compiled on first use.
// An array that may be float32 or float64 comes as bytes, with a flag that says it is `wide`.
#include "loading.cuh"
#include "lottery.cuh"

// Copy rows of `words` four-byte words. A position wraps round, as in CuPy.
extern "C" __global__ void __launch_bounds__(THREADS) take(
    const Bytes* source, Index n, Index words, const Index* positions, Index n_words, Bytes* out) {
  const Index at = thread_number();
  if (at >= n_words) return;
  const Index row = (positions[at / words] % n + n) % n;
  reinterpret_cast<int*>(out)[at] = reinterpret_cast<const int*>(source)[row * words + at % words];
}

enum Operation { ADD, SUBTRACT, MULTIPLY, DIVIDE };

template <typename T>
__device__ __forceinline__ T apply(int operation, T x, T y) {
  if (operation == ADD || operation == SUBTRACT) return operation == ADD ? x + y : x - y;
  return operation == MULTIPLY ? x * y : x / y;
}

// out = X (operation) operands, with an operand for each of d columns. X may be out.
extern "C" __global__ void __launch_bounds__(THREADS) by_column(
    int operation, const Bytes* X, bool wide, Index size, Index d, const double* operands,
    Bytes* out, bool wide_out) {
  const Index at = thread_number();
  if (at >= size) return;
  const double y = operands[at % d];
  const auto* doubles = reinterpret_cast<const double*>(X);
  const auto* floats = reinterpret_cast<const float*>(X);
  if (wide_out) {
    reinterpret_cast<double*>(out)[at] = apply(operation, wide ? doubles[at] : floats[at], y);
  } else {
    const float narrow = y;
    reinterpret_cast<float*>(out)[at] = wide ? float(apply<double>(operation, doubles[at], narrow))
                                             : apply(operation, floats[at], narrow);
  }
}

// The numbers of a dtype in order, by integers: the bits of a magnitude, with its sign.
__device__ __forceinline__ float numbered(Index key, float) {
  return key < 0 ? -__int_as_float(-key) : __int_as_float(key);
}
__device__ __forceinline__ double numbered(Index key, double) {
  return key < 0 ? -__longlong_as_double(-key) : __longlong_as_double(key);
}

// Find by bisection the least value that is enough(value); infinity if none is. So a quantile
// needs no sort.
template <typename T, typename Enough>
__device__ __forceinline__ T least_value(Enough enough) {
  Index high = sizeof(T) == 4 ? 0x7f800000ll : 0x7ff0000000000000ll, low = -high;
  while (low < high) {
    const Index middle = (low >> 1) + (high >> 1) + (low & high & 1);
    if (enough(numbered(middle, T()))) {
      high = middle;
    } else {
      low = middle + 1;
    }
  }
  return numbered(low, T());
}

// A block's column of at most PROBE_ROWS rows. Missing and weightless values are NaN in it.
template <typename T>
struct Column {
  T* values;
  const T* weights;  // or null
  int n;

  // The whole block must call it. With `count_all`, a row without weight stays.
  __device__ __forceinline__ Column(
      double* room, const Bytes* X, const Bytes* row_weights, int n, int d, bool count_all)
      : values(reinterpret_cast<T*>(room)), weights(reinterpret_cast<const T*>(row_weights)), n(n) {
    for (int i = threadIdx.x; i < n; i += THREADS) {
      const T x = reinterpret_cast<const T*>(X)[Index(i) * d + blockIdx.x];
      values[i] = count_all || !weights || weights[i] > 0 ? x : __int_as_float(0x7fc00000);
    }
    __syncthreads();  // the column is complete
  }

  // The whole warp must call it.
  __device__ double weight_up_to(T limit) const {
    RunningSum<T> sum = {};
    for (int i = threadIdx.x % WARP; i < n; i += WARP) {
      if (values[i] <= limit) sum.add(weights ? weights[i] : 1);
    }
    return group_sum(sum.total(), WARP);
  }
};

template <typename T>
__device__ __forceinline__ double typical_gap(
    const Column<T>& column, int n_gaps, double* quantiles) {
  const double total = column.weight_up_to(infinity());
  for (int level = threadIdx.x / WARP; level <= n_gaps; level += THREADS / WARP) {
    const double fraction = (level + 0.5) / (n_gaps + 1);
    const T found = least_value<T>([&](T x) { return column.weight_up_to(x) / total > fraction; });
    if (threadIdx.x % WARP == 0) quantiles[level] = found;
  }
  __syncthreads();  // the quantiles are complete
  double logs = 0, n_open = 0;
  for (int level = 0; level < n_gaps && threadIdx.x == 0; ++level) {
    const double gap = quantiles[level + 1] - quantiles[level];
    if (gap > 0) logs += log(gap), ++n_open;
  }
  return n_open ? exp(logs / n_open) : infinity();
}

// The geometric mean of the open gaps between each column's weighted quantiles: a block to each.
extern "C" __global__ void __launch_bounds__(THREADS, 1) typical_gaps(
    const Bytes* X, const Bytes* weights, bool wide, int n, int d, int n_gaps,
    double* gaps  // (d,) out: infinity if all are ties
) {
  __shared__ double room[PROBE_ROWS], quantiles[MOST_GAPS + 1];
  const double gap =
      wide ? typical_gap(Column<double>(room, X, weights, n, d, false), n_gaps, quantiles)
           : typical_gap(Column<float>(room, X, weights, n, d, false), n_gaps, quantiles);
  if (threadIdx.x == 0) gaps[blockIdx.x] = gap;
}

// Give each value its gap to the next lower one, or 0 if there is none or an earlier row ties.
template <typename T>
__device__ __forceinline__ void write_gaps(const Column<T>& column, double* gaps) {
  for (int i = threadIdx.x; i < column.n; i += THREADS) {
    const T x = column.values[i];
    T below = -infinity();
    bool tied = false;
    for (int j = 0; j < column.n; ++j) {
      const T other = column.values[j];
      below = other < x && other > below ? other : below;
      tied |= other == x && j < i;
    }
    gaps[i] = tied || below == -infinity() ? 0 : double(x) - double(below);
  }
}

// The lower median of the gaps between each column's distinct values: a block to each.
extern "C" __global__ void __launch_bounds__(THREADS, 1) median_gaps(
    const Bytes* X, const Bytes* weights, bool wide, int n, int d,
    double* scratch,  // (d, n)
    double* medians   // (d,) out: 0 if it is constant
) {
  __shared__ double room[PROBE_ROWS];
  const auto count = [&](auto chosen) {  // the whole warp must call it
    int total = 0;
    for (int i = threadIdx.x % WARP; i < n; i += WARP) total += chosen(i);
    return group_sum(total, WARP);
  };
  const bool weightless = weights && !count([&](int i) {
    return (wide ? reinterpret_cast<const double*>(weights)[i]
                 : reinterpret_cast<const float*>(weights)[i]) > 0;
  });
  double* gaps = scratch + Index(blockIdx.x) * n;
  if (wide) write_gaps(Column<double>(room, X, weights, n, d, weightless), gaps);
  if (!wide) write_gaps(Column<float>(room, X, weights, n, d, weightless), gaps);
  __syncthreads();  // the gaps are complete
  if (threadIdx.x >= WARP) return;
  const int n_open = count([&](int i) { return gaps[i] > 0; });
  const double median = least_value<double>([&](double limit) {
    return 2 * count([&](int i) { return gaps[i] > 0 && gaps[i] <= limit; }) >= n_open;
  });
  if (threadIdx.x == 0) medians[blockIdx.x] = n_open ? median : 0;
}
