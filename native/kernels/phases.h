// A window along one axis, as windows with a stride of 1.
//
// With a stride of 2, taps 0 and 2 read the odd pixels and tap 1 the even ones. Each such set of taps is a phase. Its
// pixels are counted as places, so that its tap j reads place p + j × spacing for position p.
#pragma once

#include "basics.h"

namespace tabconv {

struct Along {
  Size pixels, positions, kernel, stride, before, dilation;
  Size tile;  // the most positions at a time
};

struct Phase {
  Size taps, spacing;
  Size origin;   // the pixel at place 0
  Range inside;  // the places that are no padding
};

static constexpr Size common_divisor(Size a, Size b) { return b ? common_divisor(b, a % b) : a; }

// Tap t belongs to phase t % period.
static constexpr Size period_of(const Along& x) {
  return smaller(x.stride / common_divisor(x.stride, x.dilation), x.kernel);
}

static constexpr Phase phase_of(const Along& x, Size first_tap) {
  const Size origin = first_tap * x.dilation - x.before;
  return {blocks_of(x.kernel - first_tap, period_of(x)),
          x.dilation / common_divisor(x.stride, x.dilation),
          origin,
          {origin < 0 ? blocks_of(-origin, x.stride) : 0, blocks_of(x.pixels - origin, x.stride)}};
}

// The places of the image that these positions read.
static constexpr Range places_for(const Phase& phase, Range positions) {
  return {positions.begin > phase.inside.begin ? positions.begin : phase.inside.begin,
          smaller(positions.end + (phase.taps - 1) * phase.spacing, phase.inside.end)};
}

}  // namespace tabconv
