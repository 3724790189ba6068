// The parameters of an operation that lists its inputs. kernels/lists.h has the terms.
#pragma once

#include "runtime/step.h"

namespace tabconv {

struct Listing {
  Size chunk, span, line;     // words in a chunk; places in a segment, and in a line
  Size row_blocks;            // blocks of outputs in a row of weights
  Span<const int32_t> lines;  // the pixel at each place, or -1. A step's source is the first place of a segment
  Span<const uint8_t> order;  // for levels: the order of each 16 channels
};

}  // namespace tabconv
