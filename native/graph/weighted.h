// What convolutions and linear layers share in each of their forms: float32, int8 and tables.
#pragma once

#include "graph/rules.h"
#include "kernels/listing.h"

namespace tabconv {

constexpr Size kHalfBlock = kOutputBlock / 2;

// The result of a step that sums over so many channels under each tap.
Tensor summed(Draft& draft, const Sweep& sweep, Size channels);

// An image in which each run is consecutive pixels, and the first of each.
std::pair<Value*, Sources> with_padding(Builder& builder, Value* x, const Runs& runs);

// Each panel of a convolution's outputs reads `run` channels from its first. That covers its groups.
struct Panels {
  Panels(Size channels, Size each, Size outputs) : each(each), outputs(outputs) {
    require(channels % each == 0 && outputs % (channels / each) == 0, "its weights do not fit its input");
    outputs_of_a_group = outputs / (channels / each);
    for (Size o = 0; o < outputs; o += kPanel)
      run = std::max(run, first_channel_of(o + kPanel - 1) - first_channel_of(o) + each);
    for (Size o = 0; o < rounded_up(outputs, kOutputBlock); o += kPanel)
      firsts.push_back(int32_t(smaller(first_channel_of(o), channels - run)));
  }

  Size first_channel_of(Size output) const { return smaller(output, outputs - 1) / outputs_of_a_group * each; }

  Size each, outputs, outputs_of_a_group, run = 0;
  std::vector<int32_t> firsts;
};

// How an operation that lists its inputs cuts them up. kernels/lists.h has the terms.
struct Slicing {
  // Each word selects so many `rows`: K for a code, and one for each of its levels.
  Slicing(const Target& target, const Runs& runs, Size words, Size outputs, Size rows, Kind kind);

  std::vector<Size> taps;
  Size span, row_blocks, parts, chunk, chunks;
  Size word_bytes;

  double bytes() const { return 1. * parts * chunks * taps.size() * chunk * word_bytes; }
  Size offset(Size part, Size word, Size tap) const {
    return (((part * chunks + word / chunk) * Size(taps.size()) + tap) * chunk + word % chunk) * word_bytes;
  }
};

void set_listing(Builder& builder, Listing& listing, const Runs& runs, const Slicing& slicing,
                 Span<const uint8_t> order = {});

// Where a weight lies in the panels of kernels/products.h. Each output has `depth` of them.
constexpr Size place_in_panels(std::size_t output, std::size_t place, Size depth) {
  return (output / kPanel * depth + place / 4 * 4) * kPanel + output % kPanel * 4 + place % 4;
}

// How much of the format's range an int8 layer uses, which a kernel may exploit.
struct Int8Ranges {
  Size input_bits, top_weight;
  bool is_signed;  // a zero point is not 0
  double density;  // the share of the pairs of levels that are expected not to be zero

  bool may_skip_zeros() const { return input_bits <= 7 && !is_signed; }
  Size fitting() const { return input_bits > 7 ? 1 : top_weight > 64 ? 2 : 4; }  // products, in 16 bits
};

struct Int8Layer {
  Int8Layer(const Site& site, Size taps, Size channels);

  // `x` rounded, with so many channels.
  Value* levels(Builder& builder, Value* x, Size channels) const;

  Span<const uint8_t> zero_points(Builder& builder, Size padded) const;

  View<int8_t> matrix;  // [taps, C_in / groups, C_out]
  View<uint8_t> zeros;
  Int8Ranges ranges;
  Encoding rounding;
};

}  // namespace tabconv
