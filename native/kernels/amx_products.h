// What kernels/products.h sums, by AMX. Each position's levels must be one run, and the runs evenly spaced.
#pragma once

#include "kernels/products.h"
#include "simd/amx.h"

namespace tabconv {
namespace {

// One or two registers of positions, by two panels of outputs.
template <bool kTwo, typename Registers>
TABCONV_INLINE inline void multiply_by_amx(Registers& amx, const Products& x, Size column, const Size (&first)[2],
                                           float* const (&out)[2]) {
  constexpr Size kSumBytes = 4 * kOutputBlock;
  const Size run = x.run, stride = x.addresses[1] - x.addresses[0];
  const uint8_t* weights = x.weights + column * run;
  const uint8_t* const levels[2] = {reinterpret_cast<const uint8_t*>(x.addresses[first[0]]),
                                    reinterpret_cast<const uint8_t*>(x.addresses[first[kTwo]])};
  amx.template load<0>(x.starts + column, 0), amx.template load<1>(x.starts + column + kPanel, 0);
  if (kTwo) amx.template load<2>(x.starts + column, 0), amx.template load<3>(x.starts + column + kPanel, 0);
  for (Size i = 0; i < run; i += kAmxRowBytes, weights += kAmxRows * kAmxRowBytes) {
    amx.template load<4>(levels[0] + i, stride), amx.template load<6>(weights, kAmxRowBytes);
    amx.template multiply<0, 4, 6>();
    amx.template load<7>(weights + kPanel * run, kAmxRowBytes), amx.template multiply<1, 4, 7>();
    if (kTwo)
      amx.template load<5>(levels[1] + i, stride), amx.template multiply<2, 5, 6>(), amx.template multiply<3, 5, 7>();
  }
  amx.template store<0>(out[0] + column, kSumBytes), amx.template store<1>(out[0] + column + kPanel, kSumBytes);
  if (kTwo)
    amx.template store<2>(out[1] + column, kSumBytes), amx.template store<3>(out[1] + column + kPanel, kSumBytes);
}

// The last register's positions overlap those before them, so nothing outside the range is touched. Fetching the next
// block's weights meanwhile gains nothing.
template <typename Registers>
void sum_by_amx(Registers& amx, const Products& x, Range positions, BlockRows out) {
  const Size rows = smaller(kAmxRows, positions.end - positions.begin), last = positions.end - rows;
  amx.use_rows(int(rows));
  for (Size p = positions.begin; p < positions.end; p += 2 * rows) {
    const Size first[2] = {smaller(p, last), smaller(p + rows, last)};
    float* const to[2] = {out[first[0] - positions.begin], out[first[1] - positions.begin]};
    for (Size column = 0; column < x.width; column += 2 * kPanel) {
      for (Size row = p; x.floats && row < smaller(p + 2 * rows, positions.end); ++row)
        prefetch(x.floats + row * x.float_bytes + 4 * column, 4 * 2 * kPanel);
      if (first[1] > first[0]) multiply_by_amx<true>(amx, x, column, first, to);
      else multiply_by_amx<false>(amx, x, column, first, to);
    }
  }
}

}  // namespace
}  // namespace tabconv
