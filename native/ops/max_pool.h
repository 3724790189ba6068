// The largest of some pixels.
#pragma once

#include "operation.h"
#include "ops/pooled_int8.h"

namespace tabconv {

struct MaxPool {
  static constexpr const char* kName = "max_pool";
};

namespace {
#ifdef TABCONV_KERNELS

struct MaxPoolKernel : MaxPool {
  Work check(const Step& step) const { return check_channelwise(step, 0); }

  void run(const Step& step, Range range, Size block) const {
    Tile tile(step, range, block);
    // A NaN must survive, as in PyTorch: `larger` keeps an old one, and all bits set is a new one.
    tile.reduce(step.taps, -__builtin_inff(),
                [](Floats top, Floats x, Size, Size, int) { return (Floats)((Ints)larger(x, top) | (x != x)); });
    finish(step, range, block, tile.values);
  }
};

TABCONV_REGISTER_KERNEL(MaxPool);

#else

Tensor largest_of(const Site& site, const Tensor& x, Sweep sweep) {
  if (Value* pooled = pooled_in_place(site.builder, x, sweep.sources)) return {pooled, sweep.shape};
  Draft& draft = site.builder.step(MaxPool{}, x.value, std::move(sweep.sources), x.shape[0]);
  draft.moves = {{0, int32_t(x.shape[0])}, -__builtin_inff()};
  return {draft.output, sweep.shape};
}

Tensor max_pool(const Site& site, const Tensor& x) { return largest_of(site, x, windowed(site, x)); }

Tensor adaptive_max_pool(const Site& site, const Tensor& x) { return largest_of(site, x, adaptive(site, x)); }

TABCONV_REGISTER(Rule, "max_pool", max_pool);
TABCONV_REGISTER(Rule, "adaptive_max_pool", adaptive_max_pool);

#endif
}  // namespace
}  // namespace tabconv
