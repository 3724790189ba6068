// The sources and weights of pooling and interpolation along one axis, as PyTorch defines them.
#pragma once

#include "graph/geometry.h"

namespace tabconv {

enum class Divisor { kPixels, kWithPadding, kNone };
enum class Interpolation { kNearest, kNearestExact, kLinear, kCubic };

Sources averaged(const Window& window, Size side, Divisor divisor, Budget& budget);

Sources adaptive(Size side, Size positions, Budget& budget);

// `factor` is what was asked for, or 0 if that was a size.
Sources interpolated(Interpolation kind, Size side, Size positions, double factor, bool align_corners, Budget& budget);

// As Python's [start:end:step].
Sources sliced(Size side, Size start, Size end, Size step, Budget& budget);

}  // namespace tabconv
