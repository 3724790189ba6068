// Weights in the order that the kernels read them. The files in ops/ and kernels/encoders.h define the layouts.
#pragma once

#include "graph/geometry.h"
#include "graph/packer.h"

namespace tabconv {

// How an operation that lists its inputs cuts them up. kernels/lists.h has the terms.
struct Slicing {
  // The words are pairs of channels, or with `k` subspaces.
  Slicing(const Runs& runs, Size words, Size outputs, Size k = 0);

  std::vector<Size> taps;
  Size span, row_blocks, parts, chunk, chunks;
  Size word_bytes;

  double bytes() const { return 1. * parts * chunks * taps.size() * chunk * word_bytes; }
  Size offset(Size part, Size word, Size tap) const { return (((part * chunks + word / chunk) * Size(taps.size()) + tap) * chunk + word % chunk) * word_bytes; }
};

// An int8 table [taps, s, k, outputs], given as its entries or as their factors.
struct Table {
  Table(const Attributes& attributes, Size taps, Size s, Size k);

  Size taps, s, k, outputs;
  View<int8_t> entries, prototypes, weights;
  View<float> multipliers;
};

Packing sparse_table(const Table& table, const Slicing& slicing);
Packing byte_table(const Table& table);

// Matrices are [taps, C_in, C_out].
Packing paired_weights(View<int8_t> matrix, View<int32_t> order, const Slicing& slicing);
Packing int8_weights(View<int8_t> matrix, View<uint8_t> zeros, const Runs& runs);

// Each panel of a float convolution's outputs reads `run` channels from its first. That covers its groups.
struct Panels {
  Panels(Size channels, Size each, Size outputs);

  Size first_channel_of(Size output) const { return smaller(output, outputs - 1) / outputs_of_a_group * each; }

  Size each, outputs, outputs_of_a_group, run = 0;
  std::vector<int32_t> firsts;
};

// Weights are [C_out, C_in / groups, taps].
Packing dense_weights(View<float> weight, const Panels& panels, const Runs& runs);
Packing depthwise_weights(View<float> weight);

// From directions [s, k, v] and offsets [s, k].
std::vector<float> packed_prototypes(const float* directions, const float* offsets, Size s, Size k, Size v);

// With an `order`, for values that have not yet been put in it.
std::vector<float> packed_grid(const float* scales, const float* offsets, Size values, const int32_t* order);

}  // namespace tabconv
