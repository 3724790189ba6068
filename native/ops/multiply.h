// Multiply two inputs, which are broadcast. The kernel reads a gate as it is.
#pragma once

#include "operation.h"
#include "ops/expand.h"

namespace tabconv {

struct Multiply {
  static constexpr const char* kName = "multiply";
};

namespace {
#ifdef TABCONV_KERNELS

struct MultiplyKernel : Multiply {
  Work check(const Step& step) const {
    require(step.inputs.size == 2, "a step has the wrong inputs");
    for (int i = 0; i < 2; ++i) {
      const Format& in = step.inputs.data[i].format;
      require(in.kind == Kind::kFloats && in.channels == step.outputs &&
                  (in.pixels == step.positions || (i && in.pixels == 1)),
              "the factors do not match");
    }
    return by_blocks(step, 4);
  }

  void run(const Step& step, Range range, Size block) const {
    alignas(64) float values[kTile][kOutputBlock];
    const Size first = block * kOutputBlock, width = smaller(kOutputBlock, step.outputs - first);
    const Operand &x = step.inputs.data[0], &y = step.inputs.data[1];
    for (Size row = range.begin; row < range.end; ++row) {
      const float* a = static_cast<const float*>(x.data) + row * step.outputs + first;
      const float* b = static_cast<const float*>(y.data) +
                       (y.format.pixels == 1 ? row / step.positions : row) * step.outputs + first;
      for (int j = 0; j < kBlockVectors; ++j)
        store(values[row - range.begin] + j * kFloats, load_within(a, j, width) * load_within(b, j, width));
    }
    finish(step, range, block, values);
  }
};

TABCONV_REGISTER_KERNEL(Multiply);

#else

Tensor multiply(const Site& site, const Tensor&) {
  const auto [x, smaller] = larger_first(site);
  const Tensor y = is_gate(smaller, x.shape) ? smaller : expanded(site, smaller, x.shape);
  return {site.builder.step(Multiply{}, {x.value, y.value}, x.value->pixels, x.shape[0]).output, x.shape};
}

TABCONV_REGISTER(Rule, "multiply", multiply, 2, 2);

#endif
}  // namespace
}  // namespace tabconv
