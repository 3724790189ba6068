// Encoding by lookup: a few bits of each value name a cell of a grid, and a table holds each cell's code.
#pragma once

#include "kernels/encoders.h"
#include "simd/vectors.h"

namespace tabconv {
namespace {

// kV is v where it is known at compile time, else 0. `values` is at the first value of `part` in the first row.
template <int kV>
void grid_in_part(const Grid& job, const float* values, Size stride, Range rows, Size part) {
  const Size s = job.rows.s, v = kV ? kV : job.rows.v, first = part * block_subspaces(v), bits = job.bits;
  const Size count = smaller(block_subspaces(v), s - first), width = count * v;
  const float *scales = job.packed + first * v, *offsets = scales + s * v;
  const float top = static_cast<float>((1 << bits) - 1);
  constexpr Size kRowsAtOnce = 32;
  int32_t levels[kRowsAtOnce][kOutputBlock];
  for (Size row = rows.begin; row < rows.end; row += kRowsAtOnce) {
    const Size height = smaller(kRowsAtOnce, rows.end - row);
    for (Size r = 0; r < height; ++r, values += stride) {
      Size i = 0;
      for (; i + kFloats <= width; i += kFloats) {
        const Floats x =
            larger(load<Floats>(values + i) * load<Floats>(scales + i) + load<Floats>(offsets + i), Floats{});
        store(levels[r] + i, __builtin_convertvector(smaller_of(x, splat(top)), Ints));
      }
      for (; i < width; ++i) {
        const float x = values[i] * scales[i] + offsets[i];
        levels[r][i] = static_cast<int32_t>(x > 0 ? x < top ? x : top : 0);  // NaN gives 0, as above
      }
    }
    // One subspace for all the rows: its channels' places stay in registers, and its cells in the cache.
    const uint8_t* cells = job.cells + (first << bits * v);
    const uint32_t radix = opaque(1u << bits);  // x86 multiplies sooner than it shifts by a variable
    for (Size subspace = 0; subspace < count; ++subspace, cells += Size{1} << bits * v) {
      Size places[kV ? kV : kMaxCellBits];
      for (Size j = 0, i = subspace * v; j < v; ++j, ++i)
        places[j] = job.order ? smaller(job.order[first * v + i], width - 1) : i;
      Code* codes = job.rows.codes + row * s + first + subspace;
#pragma GCC unroll 4
      for (Size r = 0; r < height; ++r, codes += s) {
        uint32_t cell = 0;
        for (Size j = 0; j < v; ++j) cell = cell * radix + levels[r][places[j]];
        *codes = cells[cell];
      }
    }
  }
}

void grid_of(const Grid& job, const float* values, Size stride, Range rows, Size part) {
  switch (job.rows.v) {
    case 1: return grid_in_part<1>(job, values, stride, rows, part);
    case 2: return grid_in_part<2>(job, values, stride, rows, part);
    default: return grid_in_part<0>(job, values, stride, rows, part);
  }
}

void grid(const Grid& job, Range rows, Size part) {
  const Size v = job.rows.v, stride = job.rows.s * v;
  grid_of(job, job.rows.values + rows.begin * stride + part * block_subspaces(v) * v, stride, rows, part);
}

}  // namespace
}  // namespace tabconv
