// The levels under all taps of each position, as one run: im2col, a tile at a time. Letting neighbouring patches
// overlap takes a third of the room, and was no quicker.
#pragma once

#include "kernels/products.h"

namespace tabconv {
namespace {

// The address of each position's patch. They are evenly spaced, and there is one more than there are positions. Each
// tap gives `run` levels, and a patch has room for `bytes`. Whatever follows the last level must meet weights of 0.
template <bool kWidened>
const uintptr_t* patches_of(const Step& step, Range range, const uint8_t* padding, Size run, Size bytes) {
  constexpr Size kEach = kWidened ? 2 : 1, kHead = rounded_up(sizeof(uintptr_t) * (kTile + 1), kCacheLine);
  const Size count = range.end - range.begin, taps = step.taps;
  const Size stride = (blocks_of(bytes, kCacheLine) | 1) * kCacheLine;  // an odd number spreads over the cache's sets
  uint8_t* const memory = scratch(Scratch::kLists, kHead + kTile * stride + kCacheLine);
  auto* const patches = reinterpret_cast<uintptr_t*>(memory);
  thread_local Prepared prepared;
  if (prepared.is(step, range)) return patches;
  prepared = {step.serial, range};
  const uintptr_t* from = addresses_of(step, range, padding);
  bool in_place = !kWidened && taps == 1;
  for (Size p = 0; p < count && in_place; ++p) in_place = from[p] == from[0] + p * run;
  for (Size p = 0; p <= count; ++p)
    patches[p] = in_place ? from[0] + p * run : reinterpret_cast<uintptr_t>(memory + kHead + p * stride);
  for (Size p = 0; p < count && !in_place; ++p) {
    auto* to = reinterpret_cast<uint8_t*>(patches[p]);
    for (Size tap = 0; tap < taps; ++tap, to += kEach * run) {
      const auto* levels = reinterpret_cast<const uint8_t*>(*from++);
      if (!kWidened && run <= 32 && kVectorBytes > 32) {  // a whole vector would nearly always span two cache lines
        std::memcpy(to, levels, 32);
        continue;
      }
      Size i = 0;
      do {  // the workspace has room for the rest of a vector, which the next tap overwrites
        if constexpr (kWidened) store(to + 2 * i, load_as_words(levels + i));
        else store(to + i, load<Bytes>(levels + i));
      } while ((i += kVectorBytes / kEach) < run);
    }
  }
  return patches;
}

}  // namespace
}  // namespace tabconv
