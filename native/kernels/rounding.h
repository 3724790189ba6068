// Round a block of floats to the levels of an int8 layer.
#pragma once

#include "kernels/grid.h"
#include "runtime/step.h"

namespace tabconv {
namespace {

using BlockRows = float (*)[kOutputBlock];

// Rounds one block of each row. It holds copies, since a store of bytes might change anything else.
template <int kCount>
struct Rounder {
  Rounder() = default;
  TABCONV_INLINE Rounder(const Encoding& encoding, Size first)
      : levels(static_cast<uint8_t*>(encoding.to.data) + first),
        stride(encoding.to.format.channels),
        width(stride - first),
        top(splat((1 << encoding.bits) - 1)) {
    TABCONV_UNROLLED_FOR (int j = 0; j < kCount; ++j) {
      const float* own = encoding.packed.data + first + j * kFloats;
      scales[j] = load<Floats>(own), offsets[j] = load<Floats>(own + encoding.packed.size / 2);
    }
  }

  template <bool kWhole = false>
  TABCONV_INLINE void store_row(const Floats (&x)[kCount], Size row, Size rows_left) const {
    Ints own[kCount];
    TABCONV_UNROLLED_FOR (int j = 0; j < kCount; ++j) own[j] = levels_to_store(x[j], scales[j], offsets[j], top);
    // Short rows that follow each other may run into the next ones, which are written afterwards.
    if (kWhole || width >= kCount * kFloats || (stride == width && rows_left * stride >= kCount * kFloats))
      return store_as_bytes<kCount>(levels + row * stride, own);
    uint8_t bytes[kCount * kFloats];
    store_as_bytes<kCount>(bytes, own);
    std::memcpy(levels + row * stride, bytes, width);
  }

  uint8_t* levels = nullptr;
  Size stride = 0, width = 0;
  Floats top = {}, scales[kCount] = {}, offsets[kCount] = {};
};

template <int kCount>
void store_levels(const Encoding& encoding, Range range, Size first, BlockRows values) {
  const Rounder<kCount> rounder(encoding, first);
  for (Size row = range.begin; row < range.end; ++row, ++values) {
    Floats x[kCount];
    TABCONV_UNROLLED_FOR (int j = 0; j < kCount; ++j) x[j] = load<Floats>(*values + j * kFloats);
    rounder.store_row(x, row, range.end - row);
  }
}

}  // namespace
}  // namespace tabconv
