// A weighted sum of some pixels: average pooling and interpolation.
#pragma once

#include "operation.h"

namespace tabconv {

struct Blend {
  static constexpr const char* kName = "blend";
  Span<const float> shares;  // [positions, taps]
};

namespace {
#ifdef TABCONV_KERNELS

struct BlendKernel : Blend {
  Work check(const Step& step) const {
    require(shares.size == step.sources.size, "the shares do not match the sources");
    return check_channelwise(step, 0);
  }

  void run(const Step& step, Range range, Size block) const {
    Tile tile(step, range, block);
    tile.reduce(step.taps, 0, [&](Floats sum, Floats x, Size p, Size tap, int) {
      return multiply_add(x, splat(shares.data[tile.sources[p] - step.sources.data + tap]), sum);
    });
    finish(step, range, block, tile.values);
  }
};

TABCONV_REGISTER_KERNEL(Blend);

#else

// A weighted sum of the sources, as cheaply as they allow.
Tensor resampled(const Site& site, const Tensor& x, Sweep sweep, float padding = 0) {
  const Shape& shape = sweep.shape;
  Sources& sources = sweep.sources;
  if (sources.taps > 1 || sources.is_weighted()) {
    Draft& draft = site.builder.step(Blend{}, x.value, sources, x.shape[0]);
    site.builder.tables.add(std::move(sources), draft.parameters<Blend>().shares);
    return {draft.output, shape};
  }
  const bool unchanged = sources.positions == x.value->pixels && sources.is_identity();
  return {unchanged ? x.value : site.builder.copy(x.value, std::move(sources), padding), shape};
}

#endif
}  // namespace
}  // namespace tabconv
