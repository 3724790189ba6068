// Encoding by hashing: the sides of hyperplanes, or a path down a tree.
#pragma once

#include "kernels/encoders.h"
#include "simd/vectors.h"

namespace tabconv {
namespace {

// One hyperplane in each lane.
void signs(const Signs& job, Range rows, Size subspace) {
  constexpr int kVectors = kPanel / kFloats, kRows = 4;
  const Size s = job.rows.s, v = job.rows.v;
  const float* planes = job.packed + subspace * (1 + v) * kPanel;
  for (Size first = rows.begin; first < rows.end; first += kRows) {
    const float* x[kRows];
    Floats side[kRows][kVectors];
    for (int row = 0; row < kRows; ++row) {
      x[row] = job.rows.values + (smaller(first + row, rows.end - 1) * s + subspace) * v;
      for (int j = 0; j < kVectors; ++j) side[row][j] = load<Floats>(planes + j * kFloats);
    }
    for (Size i = 0; i < v; ++i)
      for (int row = 0; row < kRows; ++row)
        for (int j = 0; j < kVectors; ++j)
          side[row][j] += splat(x[row][i]) * load<Floats>(planes + (1 + i) * kPanel + j * kFloats);
    float sides[kRows][kPanel];
    std::memcpy(sides, side, sizeof sides);
    for (int row = 0; row < kRows && first + row < rows.end; ++row) {
      int code = 0;
      for (int bit = 0; bit < job.bits; ++bit) code |= (sides[row][bit] > 0) << bit;
      job.rows.codes[(first + row) * s + subspace] = static_cast<Code>(code);
    }
  }
}

// All rows take each level together: their comparisons do not wait for each other.
void descend(const Tree& job, Range rows, Size subspace) {
  const Size s = job.rows.s, v = job.rows.v, count = rows.end - rows.begin;
  const float* thresholds = job.thresholds + subspace * ((Size{1} << job.depth) - 1);
  int32_t node[kTile] = {};
  for (Size level = 0; level < job.depth; thresholds += Size{1} << level++) {
    const float* x = job.rows.values + (rows.begin * s + subspace) * v + job.coordinates[subspace * job.depth + level];
    for (Size row = 0; row < count; ++row) node[row] = 2 * node[row] + (x[row * s * v] > thresholds[node[row]]);
  }
  for (Size row = 0; row < count; ++row)
    job.rows.codes[(rows.begin + row) * s + subspace] = static_cast<Code>(node[row]);
}

}  // namespace
}  // namespace tabconv
