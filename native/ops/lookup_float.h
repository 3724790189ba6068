// Look up a row of a float32 table for every code, and add them.
#pragma once

#include "operation.h"

namespace tabconv {

// `weights` is floats [taps, s, k, outputs].
struct LookupFloat {
  static constexpr const char* kName = "lookup_float";
  bool free_zero;  // code 0 adds no row
};

namespace {
#ifdef TABCONV_KERNELS

struct LookupFloatKernel : LookupFloat {
  Work check(const Step& step) const {
    const Format& in = require_input(step, Kind::kCodes);
    require_sources(step, -1, in.pixels), require_weights(step, 4. * step.taps * in.channels * in.k * step.outputs);
    return by_blocks(step, in.channels);
  }

  void run(const Step& step, Range range, Size block) const {
    Tile tile(step, range, block);
    const Size s = tile.channels, k = step.inputs.data[0].format.k, first_code = free_zero;
    for (Size p = 0; p < tile.count; ++p)
      tile.across([&](Size width) TABCONV_INLINE {
        float sums[kOutputBlock] = {};
        for (Size tap = 0; tap < step.taps; ++tap) {
          const Code* codes = tile.under<Code>(p, tap);
          const float* table = float_weights(step) + tap * s * k * step.outputs + tile.first;
          for (Size i = 0; codes && i < s; ++i)
            if (codes[i] >= first_code)
              for (Size o = 0; o < width; ++o) sums[o] += table[(i * k + codes[i]) * step.outputs + o];
        }
        std::memcpy(tile.values[p], sums, sizeof sums);
      });
    finish(step, range, block, tile.values);
  }
};

TABCONV_REGISTER_KERNEL(LookupFloat);

#else

Tensor lookup_float(const Site& site, const Tensor& x, const Sweep& sweep, bool free_zero) {
  const auto table = site.attributes.get<float>("float_table", {sweep.sources.taps, x.shape[0], x.value->k, kAny});
  Draft& draft = site.builder.step(LookupFloat{free_zero}, x.value, sweep.sources, table.side(3));
  draft.step.weights = {reinterpret_cast<const uint8_t*>(table.data), 4 * table.size};
  return summed(draft, sweep, x.shape[0]);
}

#endif
}  // namespace
}  // namespace tabconv
