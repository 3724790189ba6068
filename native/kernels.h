// What every instruction set provides. Arrays are dense and row-major; tabconv_pl/runtime/native.py packs them.
#pragma once

#include <cstdint>

namespace tabconv {

using Code = int16_t;
using Size = int64_t;

constexpr int kScoreBlock = 16;    // scores computed side by side
constexpr int kOutputBlock = 64;   // outputs in one row of a packed int8 table: a cache line
constexpr int kMaxNarrowV = 16;    // the longest subvector that nearest_narrow takes
constexpr int kTile = 128;         // the most rows or positions in one call of a kernel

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
// offset comes first and then its v coordinates. Padding in a block has offset -inf.
struct Nearest {
  Rows rows;
  const float* packed;  // narrow: [s / block, k, 1 + v, block]; wide: [s, k / block, 1 + v, block]
  Size k;
};

// out[image, position, :] = Σ over taps and subspaces of table[tap, s, codes[image, sources[position, tap], s], :]
struct Lookup {
  const Code* codes;       // [images, pixels, s]
  const int32_t* sources;  // [positions, taps]; -1 is padding, which adds nothing
  const void* table;       // float: [taps, s, k, outputs]; int8: [outputs / block, taps, s, k, block]
  const float* scale;      // [outputs], int8 only
  const float* bias;       // [outputs]
  float* out;              // [images, positions, outputs]
  Size pixels, positions, taps, s, k, outputs;
  bool relu;
};

// Each call does one tile of rows (or of images × positions) for one part: a block of subspaces,
// a subspace or a block of outputs.
struct Kernels {
  const char* name;
  void (*nearest_narrow)(const Nearest&, Range rows, Size subspace_block);
  void (*nearest_wide)(const Nearest&, Range rows, Size subspace);
  void (*lookup_int8)(const Lookup&, Range positions, Size output_block);
  void (*lookup_float)(const Lookup&, Range positions, Size output_block);
};

extern const Kernels kGeneric, kAvx2, kAvx512;

}  // namespace tabconv
