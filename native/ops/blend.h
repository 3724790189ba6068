// A weighted sum of some pixels: average pooling and interpolation.
#pragma once
#ifdef TABCONV_KERNELS

#include "kernels/tile.h"

namespace tabconv {
namespace {

// `weights` is floats [positions, taps].
struct Blend {
  static Work check(const Step& step) { return check_channelwise(step, 1. * step.positions * step.taps); }

  static void run(const Step& step, Range range, Size block) {
    Tile tile(step, range, block);
    tile.reduce(step.taps, 0, [&](Floats sum, Floats x, Size p, Size tap, int) {
      return multiply_add(x, splat(float_weights(step)[tile.sources[p] - step.sources.data + tap]), sum);
    });
    finish(step, range, block, tile.values);
  }
};

TABCONV_REGISTER(Operation, "blend", Blend::check, Blend::run);

}  // namespace
}  // namespace tabconv

#else

#include "graph/rules.h"

namespace tabconv {
namespace {

// A weighted sum of the sources, as cheaply as they allow.
Tensor resampled(const Site& site, const Tensor& x, Sweep sweep, float padding = 0) {
  const Shape& shape = sweep.shape;
  Sources& sources = sweep.sources;
  if (sources.taps > 1 ||
      std::any_of(sources.weights.begin(), sources.weights.end(), [](float weight) { return weight != 1; })) {
    const Span<const uint8_t> weights = site.builder.keep_bytes(std::move(sources.weights));
    Draft& draft = site.builder.step("blend", x.value, std::move(sources), x.shape[0]);
    draft.step.weights = weights;
    return {draft.output, shape};
  }
  const bool unchanged = sources.positions == x.value->pixels &&
                         sources.pixels == own_pixels(sources.positions, site.builder.budget).pixels;
  return {unchanged ? x.value : site.builder.copy(x.value, std::move(sources), padding), shape};
}

}  // namespace
}  // namespace tabconv

#endif
