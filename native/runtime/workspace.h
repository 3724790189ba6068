// The memory between a program's steps.
#pragma once

#include <memory>
#include <vector>

#include "basics.h"

namespace tabconv {

// A buffer's bytes for one image, and the steps that write it and that read it last.
struct Lifetime {
  Size bytes, first, last;
  int overwrites;  // a buffer of the same size whose place it may take, or -1
};

// Each buffer's offset, and then the size of all. A kernel may read a cache line beyond the end of any of them.
// Buffers of no bytes get no place.
std::vector<Size> lay_out_workspace(const std::vector<Lifetime>& buffers);

// Zeroed memory. A large block has pages of its own, which the system gets back with it. Throws std::bad_alloc.
struct Block {
  Block() = default;
  explicit Block(Size wanted);

  static double size_for(double wanted);

  Size bytes = 0;
  std::shared_ptr<uint8_t> memory;
};

// The workspaces that no call is using. They belong to no thread, so they go with their owner, who guards them.
class Workspaces {
 public:
  Workspaces() { idle_.reserve(kMostKept + 1); }  // so that giving back cannot fail

  // The smallest with so many bytes, or else a block without memory.
  Block take(double least, double most);

  // Beside the largest, only a few megabytes are kept.
  void give_back(Block block);

  Size bytes() const;
  void clear() { idle_.clear(); }

 private:
  static constexpr Size kKeptBesideLargest = 64 << 20, kMostKept = 64;
  std::vector<Block> idle_;  // by size
};

}  // namespace tabconv
