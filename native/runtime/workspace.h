// The memory between a program's steps.
#pragma once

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

}  // namespace tabconv
