// A row's view of fuzzy centres. A slot's score is its squared distance s, and it sums a row by u^m:
//   u = (nearest / s)^(1 / (m - 1)) / total.
// Ratios to the nearest centre lie in [0, 1], so no power of them overflows as m nears 1.
#pragma once
#include "numbers.cuh"

struct Membership {
  enum { OBJECTIVE, WEIGHT, N_SCALARS };

  Real m, exponent, cutoff;
  Real nearest;  // the lowest score
  Real total;    // sum (nearest / s)^exponent
  int best;

  // Rounding the cutoff up keeps `cost < cutoff` what it would be in float64.
  __device__ static Membership blank(double m, double cutoff) {
    const Real limit = sizeof(Real) == 4 ? __double2float_ru(cutoff) : cutoff;
    return {Real(m), Real(1 / (m - 1)), limit, FARTHEST, 0, 0};
  }

  static constexpr Real FARTHEST = LARGEST / 8;  // quick_divide needs a divisor under 2^126

  __device__ static Real score_of(Real square) { return fmin(square, FARTHEST); }

  // A row on one or more centres belongs to them alone, in equal parts: 0 / 0 counts as 1.
  __device__ static Real ratio(Real near, Real far) {
    return near == far ? 1 : quick_divide(near, far);
  }

  __device__ Real raise(Real ratio) const { return m == 2 ? ratio : quick_pow(ratio, exponent); }

  __device__ void meet(Real score, int slot) {
    const Real relative = raise(ratio(fmin(score, nearest), fmax(score, nearest)));
    const bool nearer = score < nearest;
    total = fma(relative, nearer ? total : 1, nearer ? 1 : total);
    best = nearer ? slot : best;
    nearest = fmin(score, nearest);
  }

  // sum u^m s = nearest * total^(1 - m)
  __device__ Real cost() const {
    return m == 2 ? quick_divide(nearest, total) : nearest * quick_pow(total, 1 - m);
  }

  __device__ Real settle(Real weight, Running* scalars) const {
    const Real counted = cost() < cutoff ? weight : 0;
    scalars[OBJECTIVE].add(counted * cost());
    scalars[WEIGHT].add(counted);
    return m == 2 ? quick_divide(counted, total * total) : counted * quick_pow(total, -m);
  }

  // (total u)^m = (nearest / s)^(1 + exponent)
  __device__ Real membership(Real score) const {
    return ratio(nearest, score) * raise(ratio(nearest, score));
  }
};
