// The nearest of a few short prototypes.
#pragma once

#include "simd.h"

namespace tabconv {
namespace {

// The best score so far in each lane, and the prototype that gave it. Codes must be offered in rising order.
struct Best {
  Floats score = splat(-__builtin_inff());
  Ints code = {};

  void offer(Floats candidate, Ints candidate_code) {
    code = larger(code, (candidate > score) & candidate_code);
    score = larger(candidate, score);
  }
};

// Short subvectors: one subspace in each lane. kV is v where it is known at compile time, else 0.
// `values` points into the first row: at the panel's block if the job has an order, else at its first subspace.
template <int kV>
void nearest_in_panel(const Nearest& job, const float* values, Size row_stride, Range rows, Size panel) {
  const Size s = job.rows.s, v = kV ? kV : job.rows.v, k = job.k, first = panel * panel_subspaces(v);
  const Size lanes = smaller(panel_subspaces(v), s - first);
  // Rows are transposed well before they are read back, so that no vector load waits for a store.
  constexpr int kRows = 16, kTogether = 2;
  alignas(64) float x[kRows][kV ? kV : kMaxNarrowV][kPanel];
  alignas(64) int32_t codes[kRows][kPanel];
  for (Size begin = rows.begin; begin < rows.end; begin += kRows, values += kRows * row_stride) {
    const Size count = smaller(kRows, rows.end - begin);
    if (lanes < kPanel || count % kTogether) std::memset(x, 0, blocks_of(count, kTogether) * kTogether * sizeof x[0]);
    const auto transpose = [&](Size width) {
      for (Size row = 0; row < count; ++row)
#pragma GCC unroll 1
        for (Size lane = 0; lane < width; ++lane)
          for (Size i = 0; i < v; ++i) x[row][i][lane] = values[row * row_stride + lane * v + i];
    };
    const auto gather = [&](Size height) {
      for (Size lane = 0; lane < lanes; ++lane)
        for (Size i = 0; i < v; ++i) {
          const float* column = values + job.order[(first + lane) * v + i];
          for (Size row = 0; row < height; ++row) x[row][i][lane] = column[row * kOutputBlock];
        }
    };
    if (job.order) count == kRows ? gather(kRows) : gather(count);
    else lanes == kPanel ? transpose(kPanel) : transpose(lanes);

    for (Size lane = 0; lane < lanes; lane += kFloats)
      for (Size row = 0; row < count; row += kTogether) {
        Best best[kTogether];
        Ints code = {};
        const float* prototype = job.packed + panel * k * (1 + v) * kPanel + lane;
#pragma GCC unroll 4
        for (Size index = 0; index < k; ++index, code += 1, prototype += (1 + v) * kPanel)
          for (int r = 0; r < kTogether; ++r) {
            Floats score = load<Floats>(prototype);
            for (Size i = 0; i < v; ++i)
              score += load<Floats>(&x[row + r][i][lane]) * load<Floats>(prototype + (1 + i) * kPanel);
            best[r].offer(score, code);
          }
        for (int r = 0; r < kTogether; ++r) store(&codes[row + r][lane], best[r].code);
      }

    const auto narrow = [&](Size width) {
      for (Size row = 0; row < count; ++row)
        for (Size lane = 0; lane < width; ++lane)
          job.rows.codes[(begin + row) * s + first + lane] = static_cast<Code>(codes[row][lane]);
    };
    lanes == kPanel ? narrow(kPanel) : narrow(lanes);
  }
}

void nearest_strided(const Nearest& job, const float* values, Size row_stride, Range rows, Size panel) {
  switch (job.rows.v) {
    case 1: return nearest_in_panel<1>(job, values, row_stride, rows, panel);
    case 2: return nearest_in_panel<2>(job, values, row_stride, rows, panel);
    case 4: return nearest_in_panel<4>(job, values, row_stride, rows, panel);
    case 8: return nearest_in_panel<8>(job, values, row_stride, rows, panel);
    default: return nearest_in_panel<0>(job, values, row_stride, rows, panel);
  }
}

void nearest_narrow(const Nearest& job, Range rows, Size panel) {
  const Size s = job.rows.s, v = job.rows.v;
  nearest_strided(job, job.rows.values + (rows.begin * s + panel * panel_subspaces(v)) * v, s * v, rows, panel);
}

}  // namespace
}  // namespace tabconv
