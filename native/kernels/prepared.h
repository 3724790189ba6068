// A thread often does several parts of one tile in a row, and then prepares the tile's inputs once.
#pragma once

#include "runtime/step.h"

namespace tabconv {
namespace {

// The tile that a kernel last prepared in the thread's scratch memory.
struct Prepared {
  Size serial;
  Range rows;

  bool is(const Step& step, Range range) const {
    return serial == step.serial && rows.begin == range.begin && rows.end == range.end;
  }
};

}  // namespace
}  // namespace tabconv
