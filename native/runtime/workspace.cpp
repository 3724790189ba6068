#include "runtime/workspace.h"

#include <algorithm>
#include <cmath>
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

Block::Block(Size wanted) : bytes(Size(size_for(wanted))), memory(zeroed_memory(bytes, bytes >= kHugePage)) {}

double Block::size_for(double wanted) {
  const double unit = wanted < kHugePage / 4 ? kCacheLine : kHugePage;
  return std::ceil(wanted / unit) * unit;
}

Block Workspaces::take(double least, double most) {
  const auto found = std::find_if(idle_.begin(), idle_.end(), [&](const Block& x) { return x.bytes >= least; });
  if (found == idle_.end() || found->bytes > most) return {};
  const Block block = *found;
  return idle_.erase(found), block;
}

void Workspaces::give_back(Block block) {
  if (!block.memory) return;
  const auto next = std::find_if(idle_.begin(), idle_.end(), [&](const Block& x) { return x.bytes >= block.bytes; });
  idle_.insert(next, std::move(block));
  while (bytes() - idle_.back().bytes > kKeptBesideLargest) idle_.erase(idle_.end() - 2);
  if (Size(idle_.size()) > kMostKept) idle_.erase(idle_.begin());
}

Size Workspaces::bytes() const {
  return std::accumulate(idle_.begin(), idle_.end(), Size{0}, [](Size sum, const Block& x) { return sum + x.bytes; });
}

uint8_t* scratch(Scratch purpose, Size bytes) {
  thread_local Block kept[static_cast<int>(Scratch::kCount)];
  Block& block = kept[static_cast<int>(purpose)];
  if (block.bytes < bytes || !block.memory) block = {}, block = Block(bytes);
  return block.memory.get();
}

}  // namespace tabconv
