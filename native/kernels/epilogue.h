// What follows every operation, while its sums are still in the cache.
#pragma once

#include "kernels/activations.h"
#include "kernels/nearest.h"
#include "kernels/rounding.h"

namespace tabconv {
namespace {

// Vector j of a row of so many values, with zeros beyond its end.
TABCONV_INLINE inline Floats load_within(const float* row, int j, Size width) {
  const Size left = width - j * kFloats;
  return left >= kFloats ? load<Floats>(row + j * kFloats) : left > 0 ? load_first(row + j * kFloats, left) : Floats{};
}

TABCONV_INLINE inline void store_within(float* row, int j, Size width, Floats x) {
  if (const Size left = width - j * kFloats; left >= kFloats) store(row + j * kFloats, x);
  else if (left > 0) store_first(row + j * kFloats, left, x);
}

// The address of the floats that the epilogue will read, or else write, for a row and a block. 0 if there are none.
uintptr_t floats_of_epilogue(const Step& step, Size row, Size block) {
  const void* floats = step.residual.data ? step.residual.data : step.planar_output ? nullptr : step.output.data;
  return floats ? reinterpret_cast<uintptr_t>(floats) + 4 * (row * step.outputs + block * kOutputBlock) : 0;
}

// kCount vectors hold the block's outputs, and with kWhole they are all in use. `rounding` may be null.
template <typename Sums, int kCount, bool kWhole>
void finish_rows(const Step& step, Range range, Size first, Size outputs, BlockRows values, const Encoding* rounding,
                 bool keep) {
  const Size width = kWhole ? kCount * kFloats : outputs, stride = step.outputs;
  const bool is_scaled = step.scale.size;
  Floats scale[kCount] = {}, bias[kCount] = {};
  if (is_scaled)
    TABCONV_UNROLLED_FOR (int j = 0; j < kCount; ++j) {
      scale[j] = load<Floats>(step.scale.data + first + j * kFloats);
      bias[j] = load<Floats>(step.bias.data + first + j * kFloats);
    }
  const auto rounder = rounding ? Rounder<kCount>(*rounding, first) : Rounder<kCount>();
  const Activation activation = step.activation;
  const float low = step.low, high = step.high, *slopes = step.slopes.size ? step.slopes.data + first : nullptr;
  const auto* residual = static_cast<const float*>(step.residual.data);
  auto* output = static_cast<float*>(step.planar_output ? nullptr : step.output.data);
  for (Size row = range.begin; row < range.end; ++row, ++values) {
    Floats x[kCount];
    TABCONV_UNROLLED_FOR (int j = 0; j < kCount; ++j)
      x[j] = __builtin_convertvector(load<Sums>(*values + j * kFloats), Floats);
    if (is_scaled)
      TABCONV_UNROLLED_FOR (int j = 0; j < kCount; ++j) x[j] = x[j] * scale[j] + bias[j];
    if (residual)
      TABCONV_UNROLLED_FOR (int j = 0; j < kCount; ++j) x[j] += load_within(residual + row * stride + first, j, width);
    activate(activation, low, high, slopes, x);
    if (output)
      TABCONV_UNROLLED_FOR (int j = 0; j < kCount; ++j) store_within(output + row * stride + first, j, width, x[j]);
    if (keep)
      TABCONV_UNROLLED_FOR (int j = 0; j < kCount; ++j) store(*values + j * kFloats, x[j]);
    if (rounding) rounder.store_row(x, row, range.end - row);
  }
}

// The same for what most layers have: a scale, a clamp and one rounding, for whole vectors. Its loop has no branches.
template <typename Sums, int kCount, bool kResidual, bool kOutput>
void plain_rows(const Step& step, Range range, Size first, BlockRows values) {
  Floats scale[kCount], bias[kCount];
  TABCONV_UNROLLED_FOR (int j = 0; j < kCount; ++j) {
    scale[j] = load<Floats>(step.scale.data + first + j * kFloats);
    bias[j] = load<Floats>(step.bias.data + first + j * kFloats);
  }
  const Rounder<kCount> rounder(step.encodings.data[0], first);
  const Floats low = splat(step.low), high = splat(step.high);
  const Size stride = step.outputs, column = first % kOutputBlock;
  const auto* residual = static_cast<const float*>(step.residual.data);
  auto* output = static_cast<float*>(step.output.data);
  for (Size row = range.begin; row < range.end; ++row, ++values) {
    Floats x[kCount];
    TABCONV_UNROLLED_FOR (int j = 0; j < kCount; ++j) {
      x[j] = __builtin_convertvector(load<Sums>(*values + column + j * kFloats), Floats) * scale[j] + bias[j];
      if (kResidual) x[j] += load<Floats>(residual + row * stride + first + j * kFloats);
      x[j] = smaller_of(high, larger(low, x[j]));
    }
    if (kOutput)
      TABCONV_UNROLLED_FOR (int j = 0; j < kCount; ++j) store(output + row * stride + first + j * kFloats, x[j]);
    rounder.template store_row<true>(x, row, 0);
  }
}

bool is_plain(const Step& step, Size width) {
  return step.scale.size && step.activation == Activation::kClamp && !step.planar_output && step.encodings.size == 1 &&
         step.encodings.data[0].to.format.kind == Kind::kLevels && width % kFloats == 0;
}

// Four vectors at a time leave room in the registers for their constants.
template <typename Sums, int kCount = 4>
void finish_plainly(const Step& step, Range range, Size first, Size width, BlockRows values) {
  const auto rows = step.residual.data ? step.output.data ? plain_rows<Sums, kCount, true, true>
                                                          : plain_rows<Sums, kCount, true, false>
                    : step.output.data ? plain_rows<Sums, kCount, false, true>
                                       : plain_rows<Sums, kCount, false, false>;
  for (; width >= kCount * kFloats; first += kCount * kFloats, width -= kCount * kFloats)
    rows(step, range, first, values);
  if constexpr (kCount > 1)
    if (width) finish_plainly<Sums, kCount / 2>(step, range, first, width, values);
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

template <typename Sums, int kCount, bool kWhole>
void finish_block(const Step& step, Range range, Size block, Size width, BlockRows values) {
  const Size first = block * kOutputBlock;
  const bool planes = step.planar_output && step.output.data;
  const Encoding *next = step.encodings.data, *const end = next + step.encodings.size;
  const Encoding* rounding = next < end && next->to.format.kind == Kind::kLevels ? next++ : nullptr;
  finish_rows<Sums, kCount, kWhole>(step, range, first, width, values, rounding, planes || next < end);
  if (planes) store_planes(step, range, first, width, values);
  for (; next < end; ++next)
    if (next->to.format.kind == Kind::kLevels) store_levels<kCount>(*next, range, first, values);
    else store_codes(step, *next, range, block, width, values);
}

// `values` holds a block's Floats or Ints for each row of the range, and is overwritten.
template <typename Sums = Floats>
void finish(const Step& step, Range range, Size block, BlockRows values) {
  const Size first = block * kOutputBlock, width = smaller(kOutputBlock, step.outputs - first);
  if (is_plain(step, width)) return finish_plainly<Sums>(step, range, first, width, values);
  Size widest = width;  // levels may have a channel of padding
  for (Size i = 0; i < step.encodings.size; ++i)
    if (const Size own = step.encodings.data[i].to.format.channels - first; own > widest) widest = own;
  const auto rows = width == kOutputBlock ? finish_block<Sums, kBlockVectors, true>
                    : widest <= kFloats   ? finish_block<Sums, 1, false>
                    : widest <= 32        ? finish_block<Sums, 32 / kFloats, false>
                                          : finish_block<Sums, kBlockVectors, false>;
  rows(step, range, block, width, values);
}

}  // namespace
}  // namespace tabconv
