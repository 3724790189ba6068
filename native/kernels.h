// What every instruction set provides. Arrays are dense and row-major; tabconv_pl/runtime/packing.py fills them.
#pragma once

#include <cstdint>

namespace tabconv {

using Code = int16_t;
using Size = int64_t;

constexpr int kPanel = 16;         // scores or outputs that lie side by side in packed weights
constexpr int kOutputBlock = 64;   // outputs in one row of a packed int8 table: a cache line
constexpr int kMaxNarrowV = 16;    // the longest subvector that nearest_narrow takes
constexpr int kTile = 128;         // the most rows or positions in one call of a kernel
constexpr int kMaxEncodings = 4;   // the most table layers that one step encodes its output for
constexpr int kWideLength = 32767;  // of a rounded vector in nearest_wide
constexpr int kMaxBits = 15;
constexpr Size kMaxK = 1 << kMaxBits;
constexpr int kMaxCellBits = 12;    // in the index of a grid's cell
constexpr int kSparseFloor = -128;  // what was subtracted from every entry of a sparse table

static constexpr Size blocks_of(Size count, Size block) { return (count + block - 1) / block; }

static constexpr Size block_subspaces(Size v) { return kOutputBlock / v; }

// Subspaces in a panel of narrow prototypes. A panel never spans two blocks of a step's outputs.
static constexpr Size panel_subspaces(Size v) { return block_subspaces(v) < kPanel ? block_subspaces(v) : kPanel; }

struct Range {
  Size begin, end;
};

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

// What a step encodes its output with: the fields of a Grid if it has cells, else those of a Nearest.
struct Encoding {
  Rows rows;  // `values` is not used
  const float* packed;
  Size k;
  const int32_t* order;
  const uint8_t* cells;
  Size bits;
};

enum class Operation { kCopy, kMaxPool, kAveragePool, kDense, kLookupInt8, kLookupFloat, kLookupSparse, kList };

// One layer. For each image and output position it combines the input pixels that `sources` names, adds the
// residual, clamps, and then stores the result, encodes it for the table layers that read it, or both.
// A list step only turns codes into the lists that a sparse lookup reads, as sparse.h describes.
struct Step {
  Operation operation;
  const void* input;       // floats [images, pixels, channels]; for a lookup, codes [images, pixels, s = channels]
  const int32_t* sources;  // [positions, taps]; -1 is padding, which a dense step may not have
  Size pixels, channels, positions, taps, outputs;
  bool planar_input, planar_output;  // [images, channels, pixels]; only a copy reads that

  // average: [positions]; dense: [outputs / panel, taps, run, panel]; float table: [taps, s, k, outputs];
  // int8 and sparse table: [outputs / block, taps, s, k, block], as lookup.h describes
  const void* weights;
  const int32_t* floors;  // int8: [outputs / block, taps, block], what was subtracted from each tap's entries
  const float *scale, *bias;  // padded to whole blocks
  Size k;
  Size group;  // int8: the entries of so many consecutive subspaces sum to 255 at most
  Size first_code;  // float table: lower codes add no row
  Size run;    // dense: each tap reads so many consecutive values, which may span several pixels

  const float* residual;  // [images, positions, outputs], or null
  float low, high;
  void* output;  // floats, or a list step's lists; or null
  int encoding_count;
  Encoding encodings[kMaxEncodings];
};

// Each call does one tile of rows (or of images × positions) for one part: a panel or a block of
// subspaces, a subspace or a block of outputs.
struct Kernels {
  const char* name;
  void (*nearest_narrow)(const Nearest&, Range rows, Size subspace_panel);
  void (*nearest_wide)(const Wide&, Range rows, Size subspace);
  void (*grid)(const Grid&, Range rows, Size subspace_block);
  void (*signs)(const Signs&, Range rows, Size subspace);
  void (*descend)(const Tree&, Range rows, Size subspace);
  void (*step)(const Step&, Range positions, Size output_block);
};

extern const Kernels kGeneric, kAvx2, kAvx512, kAvx512Vnni, kNeon;

}  // namespace tabconv
