// What the encoding kernels are given.
#pragma once

#include "basics.h"

namespace tabconv {

constexpr int kMaxNarrowV = 16;     // the longest subvector that nearest_narrow takes
constexpr int kWideLength = 32767;  // of a rounded vector in nearest_wide
constexpr int kMaxCellBits = 12;    // in the index of a grid's cell

static constexpr Size block_subspaces(Size v) { return kOutputBlock / v; }

// Subspaces in a panel of narrow prototypes. A panel never spans two blocks of a step's outputs.
static constexpr Size panel_subspaces(Size v) { return smaller(block_subspaces(v), kPanel); }

// Whether so many cells make a grid of this shape.
static constexpr bool is_grid(Size cells, Size s, Size v, Size bits) {
  return v > 0 && v <= kMaxCellBits && bits > 0 && bits <= kMaxCellBits / v && cells == s << bits * v;
}

// Subvectors [rows, s, v] and the codes [rows, s] to fill.
struct Rows {
  const float* values;
  Code* codes;
  Size s, v;
};

// The code is the first k with the largest score: offset + direction · subvector. Each prototype's
// offset comes first and then its v coordinates.
struct Nearest {
  Rows rows;
  const float* packed;  // [s / panel_subspaces, k, 1 + v, panel]
  Size k;
  const int32_t* order = nullptr;  // in a step, [s, v]: which of its block's outputs each value is
};

// The same for long or many prototypes. Each has two floats, its offset and the value of one step, and then pairs
// of 16-bit coordinates. Those that pad them to whole blocks have offset -inf.
struct Wide {
  Rows rows;
  const int32_t* packed;  // [s, panels, 2 + v / 2, panel]
  Size panels;
};

// Each value times its scale, plus its offset, is cut to a whole number of so many bits. Those of a subvector, the
// first one highest, are the index of the cell that holds its code.
struct Grid {
  Rows rows;
  const float* packed;   // [2, s × v]: the scales and the offsets, in the order that the values lie in memory
  const uint8_t* cells;  // [s, 2^(bits × v)]
  Size bits;
  const int32_t* order = nullptr;  // as in Nearest
};

// Bit b of the code says whether offset + normal · subvector is positive for hyperplane b.
struct Signs {
  Rows rows;
  const float* packed;  // [s, 1 + v, panel]
  Size bits;
};

// At each level, go right if the level's coordinate exceeds the node's threshold.
struct Tree {
  Rows rows;
  const int32_t* coordinates;  // [s, depth]
  const float* thresholds;     // [s, 2^depth - 1], level by level
  Size depth;
};

}  // namespace tabconv
