#include "graph/resampling.h"

#include <algorithm>
#include <cmath>

namespace tabconv {
namespace {

// Keys's kernel with a = -3/4, for distances up to 2.
float cubic_weight(float x) {
  constexpr float a = -0.75f;
  return x <= 1 ? ((a + 2) * x - (a + 3)) * x * x + 1 : ((a * x - 5 * a) * x + 8 * a) * x - 4 * a;
}

}  // namespace

Sources averaged(const Window& window, Size side, Divisor divisor, Budget& budget) {
  Sources axis = window.sources(side, budget);
  for (Size p = 0; p < axis.positions; ++p) {
    const Size start = p * window.stride - window.before, end = std::min(start + window.kernel, side + window.after);
    const Size count = divisor == Divisor::kNone          ? 1
                       : divisor == Divisor::kWithPadding ? end - start
                                                          : std::min(end, side) - std::max<Size>(start, 0);
    axis.weights.insert(axis.weights.end(), axis.taps, 1.f / std::max<Size>(count, 1));
  }
  return axis;
}

Sources adaptive(Size side, Size positions, Budget& budget) {
  require(positions > 0, "nothing is left of the image");
  budget.require_room(8. * positions);
  const auto start = [&](Size p) { return p * side / positions; };
  const auto count = [&](Size p) { return blocks_of((p + 1) * side, positions) - start(p); };
  Size taps = 1;
  for (Size p = 0; p < positions; ++p) taps = std::max(taps, count(p));
  Sources axis(positions, taps, budget);
  for (Size p = 0; p < positions; ++p) {
    for (Size tap = 0; tap < taps; ++tap) axis.pixels[p * taps + tap] = static_cast<int32_t>(tap < count(p) ? start(p) + tap : -1);
    axis.weights.insert(axis.weights.end(), taps, 1.f / count(p));
  }
  return axis;
}

Sources interpolated(Interpolation kind, Size side, Size positions, double factor, bool align_corners, Budget& budget) {
  if (kind == Interpolation::kLinear && positions == side) kind = Interpolation::kNearest, factor = 0, align_corners = false;
  Sources axis(positions, kind == Interpolation::kCubic ? 4 : kind == Interpolation::kLinear ? 2 : 1, budget);
  const float scale = align_corners ? float(side - 1) / float(std::max<Size>(positions - 1, 1))
                      : factor > 0  ? float(1 / factor)
                                    : float(side) / float(positions);
  for (Size p = 0; p < positions; ++p) {
    float place = kind == Interpolation::kNearest || align_corners ? scale * p
                  : kind == Interpolation::kNearestExact           ? scale * (p + 0.5f)
                                                                   : scale * (p + 0.5f) - 0.5f;
    if (kind == Interpolation::kLinear) place = std::max(place, 0.f);
    const Size below = std::min(Size(std::floor(place)), side - 1), first = below - (axis.taps == 4);
    const float beyond = std::clamp(place - below, 0.f, 1.f);
    for (Size tap = 0; tap < axis.taps; ++tap) {
      const float distance = std::abs(first + tap - below - beyond);
      const float weight = axis.taps == 1 ? 1 : axis.taps == 2 ? 1 - distance : cubic_weight(distance);
      axis.pixels[p * axis.taps + tap] = static_cast<int32_t>(weight == 0 ? -1 : std::clamp<Size>(first + tap, 0, side - 1));
      axis.weights.push_back(weight);
    }
  }
  return axis;
}

Sources sliced(Size side, Size start, Size end, Size step, Budget& budget) {
  require(step > 0, "its step is impossible");
  for (Size* place : {&start, &end}) *place = std::clamp<Size>(*place < 0 ? *place + side : *place, 0, side);
  Sources axis(blocks_of(std::max<Size>(end - start, 0), step), 1, budget);
  for (Size p = 0; p < axis.positions; ++p) axis.pixels[p] = static_cast<int32_t>(start + p * step);
  return axis;
}

}  // namespace tabconv
