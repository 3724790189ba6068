// Encoding by the nearest prototype.
#pragma once

#include "simd.h"

namespace tabconv {
namespace {

constexpr int kScoreVectors = kScoreBlock / kFloats;

// The best score so far in each lane, and the prototype that gave it.
struct Best {
  Floats score = splat(-__builtin_inff());
  Ints code = {};

  void offer(Floats candidate, Ints candidate_code) {
    code = candidate > score ? candidate_code : code;
    score = candidate > score ? candidate : score;
  }
};

// Short subvectors: one subspace in each lane. kV is v where it is known at compile time, else 0.
template <int kV>
void nearest_across_subspaces(const Nearest& job, Range rows, Size block) {
  const Size s = job.rows.s, v = kV ? kV : job.rows.v, first = block * kScoreBlock;
  const Size lanes = smaller(kScoreBlock, s - first);
  // All rows are transposed before any is read back, so that no vector load waits for scalar stores.
  constexpr int kRows = 16;
  float x[kRows][kV ? kV : kMaxNarrowV][kScoreBlock] = {};
  for (Size begin = rows.begin; begin < rows.end; begin += kRows) {
    const Size count = smaller(kRows, rows.end - begin);
    for (Size row = 0; row < count; ++row) {
      const float* values = job.rows.values + ((begin + row) * s + first) * v;
      for (Size lane = 0; lane < lanes; ++lane)
        for (Size i = 0; i < v; ++i) x[row][i][lane] = values[lane * v + i];
    }
    for (Size row = 0; row < count; ++row) {
      Best best[kScoreVectors];
      Ints code = {};
      const float* prototype = job.packed + block * job.k * (1 + v) * kScoreBlock;
      for (Size k = 0; k < job.k; ++k, code += 1, prototype += (1 + v) * kScoreBlock) {
        for (int part = 0; part < kScoreVectors; ++part) {
          const float* column = prototype + part * kFloats;
          Floats score = load<Floats>(column);
          for (Size i = 0; i < v; ++i)
            score += load<Floats>(&x[row][i][part * kFloats]) * load<Floats>(column + (1 + i) * kScoreBlock);
          best[part].offer(score, code);
        }
      }
      int32_t codes[kScoreBlock];
      for (int part = 0; part < kScoreVectors; ++part) store(codes + part * kFloats, best[part].code);
      Code* out = job.rows.codes + (begin + row) * s + first;
      for (Size lane = 0; lane < lanes; ++lane) out[lane] = static_cast<Code>(codes[lane]);
    }
  }
}

void nearest_narrow(const Nearest& job, Range rows, Size block) {
  switch (job.rows.v) {
    case 1: return nearest_across_subspaces<1>(job, rows, block);
    case 2: return nearest_across_subspaces<2>(job, rows, block);
    case 4: return nearest_across_subspaces<4>(job, rows, block);
    default: return nearest_across_subspaces<0>(job, rows, block);
  }
}

// Long subvectors: a matrix product with one prototype in each lane, whose scores never reach memory.
void nearest_wide(const Nearest& job, Range rows, Size subspace) {
  constexpr int kRows = kScoreVectors == 1 ? 8 : 12 / kScoreVectors;  // as many sums as registers hold
  const Size s = job.rows.s, v = job.rows.v, count = rows.end - rows.begin;
  const Size blocks = (job.k + kScoreBlock - 1) / kScoreBlock;
  Best best[kTile + kRows][kScoreVectors];
  for (Size block = 0; block < blocks; ++block) {
    const float* prototypes = job.packed + (subspace * blocks + block) * (1 + v) * kScoreBlock;
    for (Size first = 0; first < count; first += kRows) {
      const float* x[kRows];
      Floats score[kRows][kScoreVectors];
#pragma GCC unroll 8
      for (int row = 0; row < kRows; ++row) {
        x[row] = job.rows.values + (smaller(rows.begin + first + row, rows.end - 1) * s + subspace) * v;
        for (int part = 0; part < kScoreVectors; ++part) score[row][part] = load<Floats>(prototypes + part * kFloats);
      }
      for (Size i = 0; i < v; ++i) {
#pragma GCC unroll 8
        for (int row = 0; row < kRows; ++row)
          for (int part = 0; part < kScoreVectors; ++part) {
            const Floats direction = load<Floats>(prototypes + (1 + i) * kScoreBlock + part * kFloats);
            score[row][part] = multiply_add(splat(x[row][i]), direction, score[row][part]);
          }
      }
#pragma GCC unroll 8
      for (int row = 0; row < kRows; ++row)
        for (int part = 0; part < kScoreVectors; ++part)
          best[first + row][part].offer(score[row][part], Ints{} + static_cast<int32_t>(block));
    }
  }
  for (Size row = 0; row < count; ++row) {
    float top = -__builtin_inff();
    int32_t winner = 0;
    for (int lane = 0; lane < kScoreBlock; ++lane) {
      const Best& part = best[row][lane / kFloats];
      const float score = part.score[lane % kFloats];
      const int32_t code = part.code[lane % kFloats] * kScoreBlock + lane;
      if (score > top || (score == top && code < winner)) top = score, winner = code;
    }
    job.rows.codes[(rows.begin + row) * s + subspace] = static_cast<Code>(winner);
  }
}

}  // namespace
}  // namespace tabconv
