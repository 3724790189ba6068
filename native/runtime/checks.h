// The checks that operations share. Each throws std::invalid_argument.
#pragma once

#include "runtime/step.h"

namespace tabconv {

// The format of the step's only input.
const Format& require_input(const Step& step, Kind kind);

// Each source is from `least` to below `limit`.
void require_sources(const Step& step, Size least, Size limit);

// The step joins these channels of its inputs, [inputs, 2]: the first of each, and how many.
void require_ranges(const Step& step, Span<const int32_t> ranges, Kind kind, Size pixels);

void require_weights(const Step& step, double bytes);

// So many terms of this size fit in 32 bits.
void require_terms(Size terms, Size largest);

// The common cut: positions, and blocks of outputs.
Work by_blocks(const Step& step, Size cost_of_a_tap);

void check_format(const Format& format);
void check_epilogue(const Step& step);

template <typename T>
static bool all_within(Span<const T> values, Size least, Size limit) {
  if (values.size == 0) return true;
  T low = values.data[0], high = low;
  for (Size i = 0; i < values.size; ++i) {
    low = values.data[i] < low ? values.data[i] : low;
    high = values.data[i] > high ? values.data[i] : high;
  }
  return low >= least && high < limit;
}

}  // namespace tabconv
