// The nearest of a few short prototypes.
#pragma once

#include "kernels/encoders.h"
#include "simd/vectors.h"

namespace tabconv {
namespace {

constexpr int kRowsTogether = kRegisters / 8;

// The best score so far in each lane, and the prototype that gave it. Codes must be offered in rising order.
struct Best {
  Floats score = splat(-__builtin_inff());
  Ints code = {};

  void offer(Floats candidate, Ints candidate_code) {
    const Ints better = candidate > score;
    if constexpr (kVectorBytes == 64) code = better ? candidate_code : code, score = better ? candidate : score;
    else code = larger(code, better & candidate_code), score = larger(candidate, score);  // no masks, slow blends
  }
};

// One subspace in each lane. `x` is [kRows, kMaxV, panel], and both pointers are at the first lane to do.
template <int kRows, int kMaxV>
inline void search(const float* x, const float* prototype, Size v, Size k, Code (*codes)[kPanel], Size lane) {
  Best best[kRows];
  Ints code = {};
#pragma GCC unroll 2
  for (Size index = 0; index < k; ++index, code += 1, prototype += (1 + v) * kPanel) {
    Floats scores[kRows];
    for (Floats& score : scores) score = load<Floats>(prototype);
    for (Size i = 0; i < v; ++i) {
      const Floats direction = in_register(load<Floats>(prototype + (1 + i) * kPanel));
      for (int r = 0; r < kRows; ++r) scores[r] += load<Floats>(x + (r * kMaxV + i) * kPanel) * direction;
    }
    for (int r = 0; r < kRows; ++r) best[r].offer(scores[r], code);
  }
  for (int r = 0; r < kRows; ++r) store(codes[r] + lane, __builtin_convertvector(best[r].code, HalfWords));
}

// kV is v where it is known at compile time, else 0. `block` holds the rows of a step's tile, or is null.
template <int kV>
void nearest_in_panel(const Nearest& job, const float (*block)[kOutputBlock], Range rows, Size panel) {
  constexpr int kRows = 16, kMaxV = kV ? kV : kMaxNarrowV;
  const Size s = job.rows.s, v = kV ? kV : job.rows.v, first = panel * panel_subspaces(v);
  const Size lanes = smaller(panel_subspaces(v), s - first);
  alignas(64) int32_t places[kMaxV][kPanel] = {};  // of each lane's values in a row of the block
  for (Size lane = 0; block && lane < lanes; ++lane)
    for (Size i = 0, at = (first + lane) * v; i < v; ++i, ++at)
      places[i][lane] = job.order ? job.order[at] : at % kOutputBlock;
  // Rows are transposed well before they are read back, so that no vector load waits for a store.
  alignas(64) float x[kRows][kMaxV][kPanel];
  alignas(64) Code codes[kRows][kPanel];
  if (lanes < kPanel) std::memset(x, 0, smaller(kRows, rows.end - rows.begin) * sizeof x[0]);
  for (Size begin = rows.begin; begin < rows.end; begin += kRows) {
    const Size count = smaller(kRows, rows.end - begin);
    const auto transpose = [&](Size width) {
      for (Size row = 0; row < count; ++row) {
        const float* values = job.rows.values + ((begin + row) * s + first) * v;
#pragma GCC unroll 1
        for (Size lane = 0; lane < width; ++lane)
          for (Size i = 0; i < v; ++i) x[row][i][lane] = values[lane * v + i];
      }
    };
    const auto gather = [&](Size height) {
      const auto* from = block + (begin - rows.begin);
#ifdef TABCONV_AVX512
      for (Size row = 0; row < height; ++row)
        for (Size i = 0; i < v; ++i) store(x[row][i], picked_from_64(from[row], load<Ints>(places[i])));
#else
      for (Size lane = 0; lane < lanes; ++lane)
        for (Size i = 0; i < v; ++i)
          for (Size row = 0, place = places[i][lane]; row < height; ++row) x[row][i][lane] = from[row][place];
#endif
    };
    if (block) count == kRows ? gather(kRows) : gather(count);
    else lanes == kPanel ? transpose(kPanel) : transpose(lanes);

    for (Size lane = 0; lane < lanes; lane += kFloats) {
      const float* prototypes = job.packed + panel * job.k * (1 + v) * kPanel + lane;
      Size row = 0;
      for (; row + kRowsTogether <= count; row += kRowsTogether)
        search<kRowsTogether, kMaxV>(x[row][0] + lane, prototypes, v, job.k, codes + row, lane);
      for (; row < count; ++row) search<1, kMaxV>(x[row][0] + lane, prototypes, v, job.k, codes + row, lane);
    }

    const auto write = [&](Size width) {
      for (Size row = 0; row < count; ++row)
        std::memcpy(job.rows.codes + (begin + row) * s + first, codes[row], width * sizeof(Code));
    };
    lanes == kPanel ? write(kPanel) : write(lanes);
  }
}

void nearest_of(const Nearest& job, const float (*block)[kOutputBlock], Range rows, Size panel) {
  switch (job.rows.v) {
    case 1: return nearest_in_panel<1>(job, block, rows, panel);
    case 2: return nearest_in_panel<2>(job, block, rows, panel);
    case 4: return nearest_in_panel<4>(job, block, rows, panel);
    case 8: return nearest_in_panel<8>(job, block, rows, panel);
    default: return nearest_in_panel<0>(job, block, rows, panel);
  }
}

void nearest_narrow(const Nearest& job, Range rows, Size panel) { nearest_of(job, nullptr, rows, panel); }

}  // namespace
}  // namespace tabconv
