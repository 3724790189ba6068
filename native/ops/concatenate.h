// Join the channels of several inputs, or take some of them.
#pragma once

#include "operation.h"

namespace tabconv {

struct Concatenate {
  static constexpr const char* kName = "concatenate";
  Span<const int32_t> ranges;  // [inputs, 2]: the first channel to take from each, and how many
};

namespace {
#ifdef TABCONV_KERNELS

struct ConcatenateKernel : Concatenate {
  Work check(const Step& step) const {
    require_ranges(step, ranges, Kind::kFloats, step.positions);
    return by_blocks(step, 4);
  }

  void run(const Step& step, Range range, Size block) const {
    alignas(64) float values[kTile][kOutputBlock];
    if (step.outputs < (block + 1) * kOutputBlock) std::memset(values, 0, (range.end - range.begin) * sizeof values[0]);
    Size place = -block * kOutputBlock;  // of an input's first channel in this block
    for (Size i = 0; i < step.inputs.size && place < kOutputBlock; place += ranges.data[2 * i++ + 1]) {
      const Operand& in = step.inputs.data[i];
      const Size begin = place < 0 ? 0 : place, end = smaller(place + ranges.data[2 * i + 1], kOutputBlock);
      for (Size row = range.begin; begin < end && row < range.end; ++row) {
        const float* from = static_cast<const float*>(in.data) + row * in.format.channels + ranges.data[2 * i];
        std::memcpy(values[row - range.begin] + begin, from + (begin - place), (end - begin) * sizeof *from);
      }
    }
    finish(step, range, block, values);
  }
};

TABCONV_REGISTER_KERNEL(Concatenate);

#else

Tensor concatenate(const Site& site, const Tensor& x) {
  const auto given = site.attributes.optional<int32_t>("ranges", {Size(site.inputs.size()), 2});
  std::vector<int32_t> ranges(given.data, given.data + given.size);
  std::vector<Value*> values;
  Shape shape = x.shape;
  shape[0] = 0;
  for (const Tensor& part : site.inputs) {
    require(std::equal(shape.begin() + 1, shape.end(), part.shape.begin() + 1, part.shape.end()),
            "its inputs differ in shape");
    if (!given) ranges.insert(ranges.end(), {0, static_cast<int32_t>(part.shape[0])});
    shape[0] += ranges[2 * values.size() + 1], values.push_back(part.value);
  }
  product(shape);
  Draft& draft = site.builder.step(Concatenate{site.builder.keep(ranges)}, values, x.value->pixels, shape[0]);
  draft.moves = {std::move(ranges)};
  return {draft.output, shape};
}

TABCONV_REGISTER(Rule, "concatenate", concatenate, 1, SIZE_MAX);

#endif
}  // namespace
}  // namespace tabconv
