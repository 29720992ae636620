// Take the least of many scores, and then the next, without a sort.
#pragma once
#include "numbers.cuh"

// A position and its score. Of equal scores, the earlier position comes first.
struct Pick {
  Real score;
  Index at;

  __device__ bool precedes(const Pick& other) const {
    return score < other.score || (score == other.score && at < other.at);
  }

  __device__ void meet(const Pick& other) {
    if (other.precedes(*this)) *this = other;
  }

  // The first of the warp's picks. The whole warp must call it.
  __device__ Pick first_in_warp() const {
    Pick first = *this;
    for (int offset = WARP / 2; offset > 0; offset /= 2) {
      const Real other_score = __shfl_xor_sync(ALL_LANES, first.score, offset);
      first.meet({other_score, __shfl_xor_sync(ALL_LANES, first.at, offset)});
    }
    return first;
  }
};
