// The nearest of many or long prototypes: a matrix product in 16-bit integers, whose scores never reach memory.
//
// Each subvector and each direction is scaled to the length kWideLength and rounded, so no sum can overflow, and a
// product is off by about 10^-5 of the two lengths. That takes half the time of float32.
#pragma once

#include "simd.h"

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
  constexpr int kVectors = kPanel / kFloats, kRows = 8 / kVectors;  // eight sums, in registers
  const Size s = job.rows.s, depth = blocks_of(job.rows.v, 2), count = rows.end - rows.begin;
  int32_t* const pairs = new int32_t[blocks_of(count, kRows) * kRows * depth]();
  float steps[kTile + kRows] = {}, tops[kTile + kRows];
  Code codes[kTile + kRows] = {};
  for (float& top : tops) top = __builtin_inff();
  for (Size row = 0; row < count; ++row) {
    const float* x = job.rows.values + ((rows.begin + row) * s + subspace) * job.rows.v;
    steps[row] = round_to_pairs(x, job.rows.v, pairs + row * depth), tops[row] = -__builtin_inff();
  }
  for (Size panel = 0; panel < job.panels; ++panel) {
    const int32_t* offsets = job.packed + (subspace * job.panels + panel) * (2 + depth) * kPanel;
    const int32_t *direction_steps = offsets + kPanel, *directions = offsets + 2 * kPanel;
    for (Size first = 0; first < count; first += kRows) {
      const int32_t* x = pairs + first * depth;
      Ints sums[kRows][kVectors] = {};
      for (Size i = 0; i < depth; ++i)
#pragma GCC unroll 8
        for (int row = 0; row < kRows; ++row)
          for (int j = 0; j < kVectors; ++j)
            sums[row][j] += pair_products(Ints{} + x[row * depth + i], load<Ints>(directions + i * kPanel + j * kFloats));
#pragma GCC unroll 8
      for (int r = 0; r < kRows; ++r) {
        const Size row = first + r;
        Floats scores[kVectors];
        Ints better = {};
        for (int j = 0; j < kVectors; ++j) {
          const Floats product = __builtin_convertvector(sums[r][j], Floats) * load<Floats>(direction_steps + j * kFloats);
          scores[j] = multiply_add(product, splat(steps[row]), load<Floats>(offsets + j * kFloats));
          better |= scores[j] > splat(tops[row]);
        }
        if (__builtin_expect(any(better), 0)) {  // about ln(k) times for a row
          float lanes[kPanel];
          for (int j = 0; j < kVectors; ++j) store(lanes + j * kFloats, scores[j]);
          for (int lane = 0; lane < kPanel; ++lane)
            if (lanes[lane] > tops[row]) tops[row] = lanes[lane], codes[row] = static_cast<Code>(panel * kPanel + lane);
        }
      }
    }
  }
  for (Size row = 0; row < count; ++row) job.rows.codes[(rows.begin + row) * s + subspace] = codes[row];
  delete[] pairs;
}

}  // namespace
}  // namespace tabconv
