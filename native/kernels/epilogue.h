// What follows every operation, while its sums are still in the cache.
#pragma once

#include "kernels/activations.h"
#include "kernels/grid.h"
#include "kernels/nearest.h"

namespace tabconv {
namespace {

using BlockRows = float (*)[kOutputBlock];

// Vector j of a row of so many values, with zeros beyond its end.
TABCONV_INLINE inline Floats load_within(const float* row, int j, Size width) {
  if ((j + 1) * kFloats <= width) return load<Floats>(row + j * kFloats);
  float part[kFloats] = {};
  for (Size i = 0; j * kFloats + i < width; ++i) part[i] = row[j * kFloats + i];
  return load<Floats>(part);
}

TABCONV_INLINE inline void store_within(float* row, int j, Size width, Floats x) {
  if ((j + 1) * kFloats <= width) return store(row + j * kFloats, x);
  float part[kFloats];
  store(part, x);
  for (Size i = 0; j * kFloats + i < width; ++i) row[j * kFloats + i] = part[i];
}

template <int kCount>
TABCONV_INLINE inline void store_levels(const Encoding& encoding, const Floats (&x)[kCount], Size row, Size first,
                                        Size rows_left) {
  const float *scales = encoding.packed.data + first, *offsets = scales + encoding.packed.size / 2;
  Ints levels[kCount];
  TABCONV_UNROLLED_FOR (int j = 0; j < kCount; ++j)
    levels[j] = levels_of(x[j], load<Floats>(scales + j * kFloats), load<Floats>(offsets + j * kFloats), encoding.bits);
  const Size stride = encoding.to.format.channels;
  uint8_t* out = static_cast<uint8_t*>(encoding.to.data) + row * stride + first;
  // Short rows that follow each other may run into the next ones, which are written afterwards.
  if ((stride <= kOutputBlock ? rows_left * stride : stride - first) >= kCount * kFloats)
    return store_as_bytes<kCount>(out, levels);
  uint8_t bytes[kCount * kFloats];
  store_as_bytes<kCount>(bytes, levels);
  std::memcpy(out, bytes, smaller(stride - first, sizeof bytes));
}

// kCount vectors hold the block's outputs, and with kWhole they are all in use.
template <typename Sums, int kCount, bool kWhole>
void finish_rows(const Step& step, Range range, Size first, Size outputs, BlockRows values, bool keep) {
  const Size width = kWhole ? kOutputBlock : outputs, stride = step.outputs, encodings = step.encodings.size;
  const float *scale = step.scale.size ? step.scale.data + first : nullptr,
              *bias = scale ? step.bias.data + first : nullptr;
  const auto* residual = static_cast<const float*>(step.residual.data);
  auto* output = static_cast<float*>(step.planar_output ? nullptr : step.output.data);
  for (Size row = range.begin; row < range.end; ++row, ++values) {
    Floats x[kCount];
    TABCONV_UNROLLED_FOR (int j = 0; j < kCount; ++j)
      x[j] = __builtin_convertvector(load<Sums>(*values + j * kFloats), Floats);
    if (scale)
      TABCONV_UNROLLED_FOR (int j = 0; j < kCount; ++j)
        x[j] = x[j] * load<Floats>(scale + j * kFloats) + load<Floats>(bias + j * kFloats);
    if (residual)
      TABCONV_UNROLLED_FOR (int j = 0; j < kCount; ++j) x[j] += load_within(residual + row * stride + first, j, width);
    activate(step.activation, step.low, step.high, x);
    if (output)
      TABCONV_UNROLLED_FOR (int j = 0; j < kCount; ++j) store_within(output + row * stride + first, j, width, x[j]);
    if (keep)
      TABCONV_UNROLLED_FOR (int j = 0; j < kCount; ++j) store(*values + j * kFloats, x[j]);
    for (Size i = 0; i < encodings; ++i)
      if (step.encodings.data[i].to.format.kind == Kind::kLevels)
        store_levels(step.encodings.data[i], x, row, first, range.end - row);
  }
}

void store_planes(const Step& step, Range range, Size first, Size width, BlockRows values) {
  for (Size row = range.begin; row < range.end; ++row, ++values) {
    float* out = static_cast<float*>(step.output.data) + (row / step.positions * step.outputs + first) * step.positions;
    for (Size o = 0; o < width; ++o) out[o * step.positions + row % step.positions] = (*values)[o];
  }
}

void store_codes(const Step& step, const Encoding& encoding, Range range, Size block, Size width, BlockRows values) {
  const auto& [to, packed, order, cells, bits] = encoding;
  const Rows rows{nullptr, static_cast<Code*>(to.data), to.format.channels, step.outputs / to.format.channels};
  if (cells.data)
    return grid_of({rows, packed.data, cells.data, bits, order.data}, *values, kOutputBlock, range, block);
  const Size panel_values = panel_subspaces(rows.v) * rows.v;
  for (Size o = 0; o < width; o += panel_values)
    nearest_of({rows, packed.data, to.format.k, order.data}, values, range, (block * kOutputBlock + o) / panel_values);
}

// `values` holds a block's Floats or Ints for each row of the range, and is overwritten.
template <typename Sums = Floats>
void finish(const Step& step, Range range, Size block, BlockRows values) {
  const Size first = block * kOutputBlock, width = smaller(kOutputBlock, step.outputs - first);
  const bool planes = step.planar_output && step.output.data;
  bool codes = false;
  Size widest = width;  // levels may have a channel of padding
  for (Size i = 0; i < step.encodings.size; ++i) {
    const Format& to = step.encodings.data[i].to.format;
    codes |= to.kind == Kind::kCodes, widest = to.channels - first > widest ? to.channels - first : widest;
  }
  const auto rows = width == kOutputBlock ? finish_rows<Sums, kBlockVectors, true>
                    : widest <= kFloats   ? finish_rows<Sums, 1, false>
                    : widest <= 32        ? finish_rows<Sums, 32 / kFloats, false>
                                          : finish_rows<Sums, kBlockVectors, false>;
  rows(step, range, first, width, values, planes || codes);
  if (planes) store_planes(step, range, first, width, values);
  for (Size i = 0; codes && i < step.encodings.size; ++i)
    if (step.encodings.data[i].to.format.kind == Kind::kCodes)
      store_codes(step, step.encodings.data[i], range, block, width, values);
}

}  // namespace
}  // namespace tabconv
