#include "runtime/checks.h"

#include <initializer_list>
#include <stdexcept>

namespace tabconv {
namespace {

bool is_size(Size size) { return size > 0 && size <= INT32_MAX; }

void check_encoding(const Step& step, const Encoding& encoding) {
  const auto& [to, packed, order, cells, bits] = encoding;
  const Size s = to.format.channels, k = to.format.k, v = step.outputs / s,
             padded = rounded_up(step.outputs, kOutputBlock);
  require(to.format.pixels == step.positions, "an encoding does not match its step");
  if (to.format.kind == Kind::kLevels)
    return require(s >= step.outputs && s <= padded && packed.size == 2 * padded && bits > 0 && bits <= 8,
                   "levels do not match their step");
  require(to.format.kind == Kind::kCodes && v > 0 && v <= kMaxNarrowV && s * v == step.outputs &&
              (kOutputBlock % v == 0 || step.outputs <= kOutputBlock) &&
              packed.size == (cells.data ? 2 * s * v : blocks_of(s, panel_subspaces(v)) * k * (1 + v) * kPanel),
          "an encoding does not match its step");
  require(!cells.data || (is_grid(cells.size, s, v, bits) && all_within(cells, 0, k)),
          "a cell's code is outside the table");
  require(!order.data || (order.size == step.outputs && all_within(order, 0, kOutputBlock)),
          "an order leaves its block");
}

}  // namespace

void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

const Format& require_input(const Step& step, Kind kind) {
  require(step.inputs.size == 1 && step.inputs.data[0].format.kind == kind, "a step has the wrong inputs");
  return step.inputs.data[0].format;
}

void require_sources(const Step& step, Size least, Size limit) {
  require(step.sources.size == step.positions * step.taps && all_within(step.sources, least, limit),
          "a source is outside the image");
}

void require_ranges(const Step& step, Span<const int32_t> ranges, Kind kind, Size pixels) {
  require(ranges.size == 2 * step.inputs.size, "the ranges do not match the inputs");
  Size total = 0;
  for (Size i = 0; i < step.inputs.size; ++i) {
    const Format& in = step.inputs.data[i].format;
    const Size first = ranges.data[2 * i], count = ranges.data[2 * i + 1];
    require(in.kind == kind && in.pixels == pixels && first >= 0 && count > 0 && first + count <= in.channels,
            "an input does not have these channels");
    total += count;
  }
  require(total == step.outputs, "the outputs do not match the channels");
}

void require_weights(const Step& step, double bytes) {
  require(step.weights.size == bytes, "the weights do not match the step");
}

void require_terms(Size terms, Size largest) {
  require(terms <= INT32_MAX / largest, "the sum would overflow 32 bits");
}

Work by_blocks(const Step& step, Size cost_of_a_tap) {
  const Size cost = smaller(step.outputs, kOutputBlock) * (step.taps * cost_of_a_tap + step.encodings.size * 32);
  return {step.positions, blocks_of(step.outputs, kOutputBlock), kTile, cost};
}

void check_format(const Format& x) {
  require(is_size(x.pixels) && is_size(x.channels) && is_size(x.pixels * x.channels), "a buffer's size is impossible");
  require(x.kind == Kind::kCodes ? x.k > 0 && x.k <= kMaxK : x.k == 0, "the number of codes is impossible");
}

void check_epilogue(const Step& step) {
  const Size padded = step.scale.size ? rounded_up(step.outputs, kOutputBlock) : 0;
  require(step.scale.size == padded && step.bias.size == padded, "the scale and the bias do not match the outputs");
  require(!step.slopes.size || step.slopes.size == rounded_up(step.outputs, kOutputBlock),
          "the slopes do not match the outputs");
  for (const Operand* operand : {&step.residual, &step.output}) {
    const Format& x = operand->format;
    require(
        operand->buffer == kNone || (x.kind == Kind::kFloats && x.pixels * x.channels == step.positions * step.outputs),
        "a buffer does not match its step");
  }
  require(step.encodings.size <= kMaxEncodings, "too many encodings");
  for (Size i = 0; i < step.encodings.size; ++i) check_encoding(step, step.encodings.data[i]);
}

}  // namespace tabconv
