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

// How an operation that lists its inputs cuts them up. kernels/lists.h has the terms.
struct Slicing {
  // The words are pairs of channels, or with `k` subspaces.
  Slicing(const Target& target, const Runs& runs, Size words, Size outputs, Size k = 0);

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

// How much of the format's range an int8 layer uses, which a kernel may exploit.
struct Int8Ranges {
  Size input_bits, top_weight;
  bool is_signed;  // a zero point is not 0
  double density;  // the share of the pairs of levels that are expected not to be zero

  bool is_narrow() const { return input_bits <= 7 && top_weight <= 64; }
};

struct Int8Layer {
  Int8Layer(const Site& site, Size taps, Size channels);

  // `x` rounded, with so many channels.
  Value* levels(Builder& builder, Value* x, Size channels) const;

  View<int8_t> matrix;  // [taps, C_in, C_out]
  View<uint8_t> zeros;
  Int8Ranges ranges;
  Encoding rounding;
};

}  // namespace tabconv
