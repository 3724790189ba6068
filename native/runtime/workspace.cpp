#include "runtime/workspace.h"

#include <algorithm>
#include <memory>
#include <numeric>

#include "runtime/step.h"
#include "runtime/system.h"

namespace tabconv {

// Each buffer takes the lowest gap among those that are alive when it is written.
std::vector<Size> lay_out_workspace(const std::vector<Lifetime>& buffers) {
  std::vector<Size> offsets(buffers.size() + 1);
  std::vector<int> in_turn(buffers.size()), alive;  // the latter by offset
  std::iota(in_turn.begin(), in_turn.end(), 0);
  std::stable_sort(in_turn.begin(), in_turn.end(), [&](int a, int b) { return buffers[a].first < buffers[b].first; });
  const auto end_of = [&](int b) { return offsets[b] + rounded_up(buffers[b].bytes, kCacheLine) + kCacheLine; };
  for (const int buffer : in_turn) {
    if (!buffers[buffer].bytes) continue;
    const auto is_dead = [&](int b) { return buffers[b].last < buffers[buffer].first; };
    alive.erase(std::remove_if(alive.begin(), alive.end(), is_dead), alive.end());
    auto next = std::find(alive.begin(), alive.end(), buffers[buffer].overwrites);
    if (next != alive.end()) {
      offsets[buffer] = offsets[*next], *next = buffer;
      continue;
    }
    for (next = alive.begin(); next != alive.end() && end_of(buffer) > offsets[*next]; ++next)
      offsets[buffer] = end_of(*next);
    alive.insert(next, buffer);
    offsets.back() = std::max(offsets.back(), end_of(buffer));
  }
  return offsets;
}

uint8_t* scratch(Scratch purpose, Size bytes) {
  thread_local struct {
    std::shared_ptr<uint8_t> memory;
    Size capacity = -1;
  } kept[static_cast<int>(Scratch::kCount)];
  auto& [memory, capacity] = kept[static_cast<int>(purpose)];
  if (capacity < bytes) {
    const Size size = rounded_up(bytes, bytes < kHugePage / 4 ? kCacheLine : kHugePage);
    memory = zeroed_memory(size, size >= kHugePage), capacity = size;
  }
  return memory.get();
}

}  // namespace tabconv
