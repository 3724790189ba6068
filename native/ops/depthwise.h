// A float32 convolution of each channel on its own.
#pragma once

#include "operation.h"

namespace tabconv {

// `weights` is floats [outputs / block, taps, block].
struct Depthwise {
  static constexpr const char* kName = "depthwise";
};

namespace {
#ifdef TABCONV_KERNELS

struct DepthwiseKernel : Depthwise {
  Work check(const Step& step) const {
    return check_channelwise(step, 1. * rounded_up(step.outputs, kOutputBlock) * step.taps);
  }

  void run(const Step& step, Range range, Size block) const {
    Tile tile(step, range, block);
    const float* weights = float_weights(step) + tile.first * step.taps;
    tile.reduce(step.taps, 0, [&](Floats sum, Floats x, Size, Size tap, int j) {
      return multiply_add(x, load<Floats>(weights + tap * kOutputBlock + j * kFloats), sum);
    });
    finish(step, range, block, tile.values);
  }
};

TABCONV_REGISTER_KERNEL(Depthwise);

#else

// From [C_out, 1, taps].
Packing depthwise_weights(View<float> weight) {
  const Size outputs = weight.side(0), taps = weight.side(2);
  const auto fill = [=](Packed& packed, const Machine&) {
    auto* to = reinterpret_cast<float*>(packed.bytes.get());
    for (Size o = 0; o < outputs; ++o)
      for (Size tap = 0; tap < taps; ++tap)
        to[(o / kOutputBlock * taps + tap) * kOutputBlock + o % kOutputBlock] = weight[o * taps + tap];
  };
  return {weight.array, {"depthwise", {}}, 4. * rounded_up(outputs, kOutputBlock) * taps, fill};
}

Tensor depthwise(Builder& builder, const Tensor& x, const Sweep& sweep, View<float> weight) {
  Draft& draft = builder.step(Depthwise{}, x.value, sweep.sources, x.shape[0]);
  builder.packer.add(depthwise_weights(weight), draft.step);
  return summed(draft, sweep, 1);
}

#endif
}  // namespace
}  // namespace tabconv
