// An int8 convolution or linear layer that skips the words of levels that are zero. Levels must have 7 bits.
#pragma once

#include "operation.h"

namespace tabconv {

// Where a word has four levels, it takes a dot product, and four bytes of a row hold its weights for one output.
//
// A pair's products are summed in 16 bits, which is twice as fast as in 32. By Cauchy and Schwarz a sum is at most the
// length of the levels times that of the weights. A segment with more energy than its slice's limit is summed in
// pieces, and the result is exact for any input.
//
// Four bytes of a row hold a pair's weights for output i of a block, and then those for output 32 + i. Where bytes
// cannot be multiplied, the first weight of each pair is stored plus 128.
struct SparseInt8 : Listing {
  static constexpr const char* kName = "sparse_int8";
  Span<const int32_t> energy_limits;  // for each slice of pairs, the most with which every sum fits
};

namespace {
#ifdef TABCONV_KERNELS

struct SparseInt8Kernel : SparseInt8 {
  Work check(const Step& step) const {
    const Size fitting = kTarget.l1_bytes * 3 / 2 / step.inputs.data[0].format.channels;  // a tile's lists stay near
    const Work work = check_listed(step, *this, Kind::kLevels, kLevelsInAWord * 127 * 128,
                                   fitting < 64 ? 64 : smaller(fitting, kLongTile / 2));
    require(energy_limits.size * ListShape(step, *this).slice_bytes == step.weights.size,
            "the limits do not match the weights");
    return work;
  }

  void run(const Step& step, Range range, Size part) const { run_listed(*this, step, range, part); }

  template <int kBlocks>
  void sum(const Step& step, Range range, Size part) const {
    if constexpr (kLevelsInAWord == 4) sum_fours<kBlocks>(step, range, part);
    else sum_pairs<kBlocks>(step, range, part);
  }

  template <int kBlocks>
  void sum_fours(const Step& step, Range range, Size part) const {
    sum_listed<kBlocks>(step, *this, range, part, [&](Totals totals, const Items& items, Size) TABCONV_INLINE {
      for (int block = 0; block < kBlocks; ++block) {
        float* total = totals.block(block);
        Ints sums[kBlockVectors];
        TABCONV_UNROLLED_FOR (int j = 0; j < kBlockVectors; ++j)
          sums[j] = totals.fresh ? Ints{} : load<Ints>(total + j * kFloats);
        for (Size i = 0; i < items.count; ++i) {
          const Bytes levels = (Bytes)(Unsigned{} + items.levels[i]) ^ uint8_t(kTarget.levels_less);
          const uint8_t* row = items.row(i) + 4 * block * kOutputBlock;
          TABCONV_UNROLLED_FOR (int j = 0; j < kBlockVectors; ++j)
            add_dot_products(sums[j], levels, load<Bytes>(row + j * kVectorBytes));
        }
        TABCONV_UNROLLED_FOR (int j = 0; j < kBlockVectors; ++j) store(total + j * kFloats, sums[j]);
      }
    });
  }

  template <int kBlocks>
  void sum_pairs(const Step& step, Range range, Size part) const {
    constexpr int kVectors = kBlocks * kBlockVectors / 2;
    const int32_t* limits = energy_limits.data;
    sum_listed<kBlocks>(step, *this, range, part, [&](Totals totals, const Items& items, Size slice) TABCONV_INLINE {
      Size i = 0, energy = items.energy;
      do {
        const Size end = energy <= limits[slice] ? items.count : end_of_piece(items, i, limits[slice], energy);
        Words sums[kVectors];
        TABCONV_UNROLLED_FOR (Words& vector : sums) vector = Words{};
        const Items piece = items.from(end);
        if constexpr (kTarget.byte_product) add_pairs(sums, piece, i - end);
        else add_pairs_as_words(sums, piece, i - end);
        totals.add<kBlocks>([&](int j) TABCONV_INLINE { return sums[j]; });
        i = end;
      } while (i < items.count);
    });
  }

  // Counting up to zero saves a comparison.
  template <int kVectors>
  TABCONV_INLINE static void add_pairs(Words (&sums)[kVectors], const Items& items, Size first) {
    for (Size i = first; i; ++i) {
      const Bytes levels = (Bytes)(Unsigned{} + items.levels[i]);
      const uint8_t* row = items.row(i);
      TABCONV_UNROLLED_FOR (int j = 0; j < kVectors; ++j) add_byte_products(sums[j], levels, row + j * kVectorBytes);
    }
  }

  // A word is w0 + 128 + 256 w1. The first level multiplies it whole, and what that adds too much is taken off again.
  template <int kVectors>
  TABCONV_INLINE static void add_pairs_as_words(Words (&sums)[kVectors], const Items& items, Size first) {
    uint32_t lows = 0;
    for (Size i = first; i; ++i) {
      const Words both = (Words)(Unsigned{} + items.levels[i]), low = both & 255, high = (both >> 8) - (both << 8);
      const uint8_t* row = items.row(i);
      lows += items.levels[i] & 255;
      TABCONV_UNROLLED_FOR (int j = 0; j < kVectors; ++j) {
        const Words weights = load<Words>(row + j * kVectorBytes);
        sums[j] += low * weights + high * (Words)((Shorts)weights >> 8);
      }
    }
    TABCONV_UNROLLED_FOR (Words& vector : sums) vector -= static_cast<uint16_t>(128 * lows);
  }

  // One pair always fits. The piece's energy is taken from `left`.
  static Size end_of_piece(const Items& items, Size i, Size limit, Size& left) {
    for (Size taken = 0, first = i; i < items.count; ++i) {
      const Size low = items.levels[i] & 255, high = items.levels[i] >> 24, energy = low * low + high * high;
      if ((taken += energy) > limit && i > first) break;
      if ((left -= energy) <= limit) return i + 1;
    }
    return i;
  }
};

TABCONV_REGISTER_KERNEL(SparseInt8);

#else

constexpr Size kLargestWord = 32767, kOrderedWithin = 16;

// Where the weight of a word's first level lies in its row, for one output.
constexpr Size place_in_row(std::size_t o, Size word) {
  return word == 4 ? 4 * o : o / kOutputBlock * 2 * kOutputBlock + o % kHalfBlock * 4 + o / kHalfBlock % 2 * 2;
}

constexpr uint8_t added_to_weight(const Target& target, Size place) {
  return target.byte_product || place % 2 ? 0 : 128;
}

Packing listed_weights(View<int8_t> matrix, View<int32_t> order, const Slicing& slicing, const Target& target) {
  const Size word = target.levels_in_a_word();
  const auto fill = [=](Packed& packed, const Machine& machine) {
    const Size channels = matrix.side(1), outputs = matrix.side(2), runs = slicing.taps.size() / slicing.span;
    const Size row = slicing.row_blocks * kOutputBlock;
    packed.integers.resize(slicing.parts * slicing.chunks * runs);
    in_parallel(packed.integers.size(), slicing.bytes(), machine, [&](Size slice) {
      const Size part = slice / runs / slicing.chunks, first = slice / runs % slicing.chunks * slicing.chunk,
                 run = slice % runs;
      const Size width = smaller(row, outputs - part * row);
      std::vector<int32_t> squares(row);
      for (Size tap = run * slicing.span; tap < (run + 1) * slicing.span; ++tap)
        for (Size place = word * first; place < smaller(word * (first + slicing.chunk), channels); ++place) {
          const int8_t* from = matrix.data + (slicing.taps[tap] * channels + order[place]) * outputs + part * row;
          uint8_t* to = packed.bytes.get() + slicing.offset(part, place / word, tap) + place % word;
          for (Size o = 0; o < width; ++o) squares[o] += from[o] * from[o];
          for (Size o = 0; o < width; ++o) to[place_in_row(o, word)] = from[o] + added_to_weight(target, place);
        }
      // The most energy with which every sum fits in 16 bits.
      packed.integers[slice] =
          kLargestWord * kLargestWord / std::max(*std::max_element(squares.begin(), squares.end()), 1);
    });
  };
  return {matrix.array,
          key_of("sparse_int8", {word, target.byte_product, slicing.span, slicing.chunk, order.array->serial},
                 slicing.taps),
          slicing.bytes(), fill};
}

Tensor sparse_int8(const Site& site, const Tensor& x, const Sweep& sweep, const Int8Layer& layer) {
  Builder& builder = site.builder;
  const Size channels = x.shape[0], outputs = layer.matrix.side(2), word = builder.target.levels_in_a_word();
  const auto order = checked_order(site.attributes.get<int32_t>("order", {channels}), kOrderedWithin);
  std::vector<uint8_t> places(rounded_up(channels, kOrderedWithin));
  for (Size i = 0; i < Size(places.size()); ++i) places[i] = (i < channels ? order[i] : i) % kOrderedWithin;
  const Runs runs = sweep.runs(builder.budget);
  const Slicing slicing(builder.target, runs, blocks_of(channels, word), outputs, word, Kind::kLevels);
  Value* levels = layer.levels(builder, x.value, rounded_up(channels, word));
  Draft& draft = builder.step(SparseInt8{}, levels, runs.starts, outputs);
  set_listing(builder, draft.parameters<SparseInt8>(), runs, slicing, builder.keep(std::move(places)));
  builder.packer.add(
      listed_weights(layer.matrix, order, slicing, builder.target), draft.step,
      [&draft](const Packed& packed) { draft.parameters<SparseInt8>().energy_limits = span_of(packed.integers); });
  return summed(draft, sweep, channels);
}

#endif
}  // namespace
}  // namespace tabconv
