// One step of a program, and the operations that a step can name.
#pragma once

#include "isa/target.h"
#include "kernels/encoders.h"

namespace tabconv {

constexpr int kMaxEncodings = 4;  // the most layers that one step encodes its output for
constexpr int kNone = -1;

// Floats, codes below k and levels of up to 8 bits are [pixels, channels] for each image.
enum class Kind { kFloats, kCodes, kLevels };

struct Format {
  Kind kind = Kind::kFloats;
  Size pixels = 0, channels = 0, k = 0;
};

// A numbered buffer, as a step sees it. Steps may see the same floats in different shapes.
struct Operand {
  int buffer = kNone;
  Format format;
  void* data = nullptr;  // set for each call
};

// To codes: the fields of a Grid if it has cells, else those of a Nearest. To levels: `packed` holds the scales and
// then the offsets, each padded to whole blocks.
struct Encoding {
  Operand to;
  Span<const float> packed;
  Span<const int32_t> order;  // may be empty
  Span<const uint8_t> cells;
  Size bits = 0;  // of a level, or of each value in a grid's cell
};

enum class Activation { kClamp, kLeaky, kSigmoid, kSilu, kHardSigmoid, kHardSwish };

// For each image and output position, the operation combines the input pixels that `sources` names. Its file in ops/
// has the struct of its parameters, and says how its weights lie. The epilogue then applies the rest, in this order.
struct Step {
  Span<Operand> inputs;
  Size positions = 0, taps = 0, outputs = 0;
  Span<const int32_t> sources;  // [positions, taps]; -1 is padding
  Span<const uint8_t> weights;
  const void* parameters = nullptr;
  Size serial = 0;  // set for each call, and never the same twice

  Span<const float> scale, bias;  // both or neither, padded to whole blocks
  Operand residual;
  Activation activation = Activation::kClamp;
  float low = -__builtin_inff(), high = __builtin_inff();  // of a clamp; `low` is also a leaky ReLU's slope
  Span<const float> slopes;                                // if each channel has its own, padded to whole blocks
  Operand output;
  bool planar_output = false;  // [channels, pixels]
  Span<Encoding> encodings;
};

// How a step is cut into calls: each has up to `tile` of the images' rows, and one of the parts.
struct Work {
  Size rows, parts, tile;
  Size cost;                   // roughly the arithmetic for one row of one part
  bool prepares_rows = false;  // a call does something for its rows that the next part can use again
};

struct Operation {
  const char* name;
  Work (*check)(const Step&);  // kernels trust their arguments, so this checks all that the operation adds to a step
  void (*run)(const Step&, Range rows, Size part);
};

// What an int8 table [taps, s, k, outputs] is the product of.
struct Factors {
  const int8_t *prototypes, *weights;  // [s, k, v] and [taps, s, v, outputs]
  const float* multipliers;            // [outputs]
  Size taps, s, k, v, outputs;
};

// What every instruction set provides. An encoder's call does some rows for one panel, block or subspace.
struct Kernels {
  const char* name;
  const Target& target;
  void (*nearest_narrow)(const Nearest&, Range rows, Size subspace_panel);
  void (*nearest_wide)(const Wide&, Range rows, Size subspace);
  void (*grid)(const Grid&, Range rows, Size subspace_block);
  void (*signs)(const Signs&, Range rows, Size subspace);
  void (*descend)(const Tree&, Range rows, Size subspace);
  void (*tabulate)(const Factors&, Size subspace, Size code, int8_t* rows);  // [taps, outputs padded to whole blocks]
  Span<const Operation> operations;
};

extern const Kernels kGeneric, kAvx2, kAvxVnni, kAvx512, kAvx512Vnni, kNeon, kNeonDot, kWasm;

// Of one image.
static constexpr Size bytes_of(const Format& x) {
  return x.pixels * x.channels * (x.kind == Kind::kFloats ? 4 : x.kind == Kind::kCodes ? 2 : 1);
}

// Memory that the calling thread keeps for each purpose. It is too large for some systems' stacks.
// Throws std::bad_alloc.
enum class Scratch { kTotals, kStretches, kLists, kCount };
uint8_t* scratch(Scratch purpose, Size bytes);

}  // namespace tabconv
