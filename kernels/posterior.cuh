// A row's view of a mixture. A slot's score is s = log(weight * density) = log_norm - square / 2,
// and its responsibility for the row is exp(s) / sum exp(s).
#pragma once
#include "numbers.cuh"

// An online log-sum-exp, which also carries what the entropy needs.
struct Posterior {
  enum { LOG_LIKELIHOOD, ENTROPY, WEIGHT, N_SCALARS };

  Real peak;   // the highest score
  Real total;  // sum exp(s - peak)
  Real tilt;   // sum exp(s - peak) (s - peak)
  int best;

  // From minus infinity, the first slot would give 0 * infinity.
  __device__ static Posterior blank() { return {-LARGEST / 2, 0, 0, 0}; }

  // A row too remote for the dtype still has a finite density and a likeliest component.
  __device__ static Real score_of(Real square, Real log_norm) {
    return fma(Real(-0.5), fmin(square, LARGEST / Real(1e8)), log_norm);
  }

  __device__ void meet(Real score, int slot) {
    const Real gap = -fabs(score - peak), ratio = quick_exp(gap);
    if (score > peak) {
      *this = {score, fma(ratio, total, Real(1)), ratio * fma(gap, total, tilt), slot};
    } else {
      total += ratio;
      tilt = fma(ratio, gap, tilt);
    }
  }

  __device__ Real cost() const { return -(peak + log(total)); }

  __device__ Real settle(Real weight, Running* scalars) const {
    scalars[LOG_LIKELIHOOD].add(-weight * cost());
    scalars[ENTROPY].add(weight * (log(total) - quick_divide(tilt, total)));
    scalars[WEIGHT].add(weight);
    return quick_divide(weight, total);
  }

  __device__ Real membership(Real score) const { return quick_exp(score - peak); }
};
