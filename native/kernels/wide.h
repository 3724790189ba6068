// The nearest of many or long prototypes: a matrix product in 16-bit integers, whose scores never reach memory.
//
// Each subvector and each direction is scaled to the length kWideLength and rounded, so no sum can overflow, and a
// product is off by about 10^-5 of the two lengths. That takes half the time of float32.
#pragma once

#include "kernels/encoders.h"
#include "simd/vectors.h"

namespace tabconv {
namespace {

// Writes pairs of coordinates, and returns the value of one step. A row that is not finite gives zeros.
float round_to_pairs(const float* x, Size v, int32_t* pairs) {
  double squares[4] = {};
  for (Size i = 0; i < v; ++i) squares[i % 4] += double{x[i]} * x[i];
  const double step = __builtin_sqrt(squares[0] + squares[1] + squares[2] + squares[3]) / kWideLength;
  const bool usable = step > 0 && step < __builtin_inf();
  const double factor = usable ? 1 / step : 0;
  const auto rounded = [&](Size i) -> uint32_t {
    return usable && i < v ? static_cast<uint16_t>(static_cast<int32_t>(x[i] * factor + 65536.5)) : 0;
  };
  for (Size i = 0; i < v; i += 2) pairs[i / 2] = static_cast<int32_t>(rounded(i) | rounded(i + 1) << 16);
  return usable ? static_cast<float>(step) : 0;
}

void nearest_wide(const Wide& job, Range rows, Size subspace) {
  constexpr int kRows = 4, kVectors = kRegisters / 8;  // the sums take half the registers
  const Size s = job.rows.s, depth = blocks_of(job.rows.v, 2), count = rows.end - rows.begin;
  int32_t* const pairs = new int32_t[blocks_of(count, kRows) * kRows * depth]();
  float steps[kTile + kRows] = {}, tops[kTile + kRows], around_top[kTile][kVectors * kFloats];
  Code codes[kTile + kRows] = {};
  for (float& top : tops) top = __builtin_inff();
  for (Size row = 0; row < count; ++row) {
    const float* x = job.rows.values + ((rows.begin + row) * s + subspace) * job.rows.v;
    steps[row] = round_to_pairs(x, job.rows.v, pairs + row * depth), tops[row] = -__builtin_inff();
  }
  const Size panel_size = (2 + depth) * kPanel, next = kFloats < kPanel ? kFloats : panel_size;
  for (Size code = 0; code < job.panels * kPanel; code += kVectors * kFloats) {
    const int32_t* offsets = job.packed + (subspace * job.panels + code / kPanel) * panel_size + code % kPanel;
    const int32_t *direction_steps = offsets + kPanel, *directions = offsets + 2 * kPanel;
    for (Size first = 0; first < count; first += kRows) {
      const int32_t* x = pairs + first * depth;
      Ints sums[kRows][kVectors] = {};
      for (Size i = 0; i < depth; ++i)
#pragma GCC unroll 8
        for (int row = 0; row < kRows; ++row)
          for (int j = 0; j < kVectors; ++j)
            sums[row][j] = add_pair_products(sums[row][j], Ints{} + x[row * depth + i],
                                             load<Ints>(directions + i * kPanel + j * next));
#pragma GCC unroll 8
      for (int r = 0; r < kRows; ++r) {
        const Size row = first + r;
        Floats scores[kVectors], top = splat(tops[row]);
        for (int j = 0; j < kVectors; ++j) {
          const Floats product = __builtin_convertvector(sums[r][j], Floats) * load<Floats>(direction_steps + j * next);
          scores[j] = multiply_add(product, splat(steps[row]), load<Floats>(offsets + j * next));
          top = larger(scores[j], top);
        }
        if (__builtin_expect(any(top > splat(tops[row])), 0)) {  // about ln(k) times for a row
          for (int j = 0; j < kVectors; ++j) store(around_top[row] + j * kFloats, scores[j]);
          tops[row] = largest_lane(top), codes[row] = static_cast<Code>(code);
        }
      }
    }
  }
  for (Size row = 0; row < count; ++row) {
    int lane = 0;
    while (tops[row] > -__builtin_inff() && around_top[row][lane] != tops[row]) ++lane;
    job.rows.codes[(rows.begin + row) * s + subspace] = static_cast<Code>(codes[row] + lane);
  }
  delete[] pairs;
}

}  // namespace
}  // namespace tabconv
