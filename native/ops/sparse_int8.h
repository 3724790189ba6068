// An int8 convolution or linear layer that skips the pairs of levels that are zero.
#pragma once
#ifdef TABCONV_KERNELS

#include "kernels/list_sums.h"

namespace tabconv {
namespace {

// Products are summed in 16 bits, which is twice as fast as in 32. By Cauchy and Schwarz a sum is at most the length
// of the levels times that of the weights. So `integers` has, for each slice, the most energy with which every sum
// fits. A segment with more is summed in pieces, and the result is exact for any input.
//
// Four bytes of a row hold a pair's weights for output i of a block, and then those for output 32 + i.
struct SparseInt8 {
  static Work check(const Step& step) {
    constexpr Size kListedChannels = 48 << 10;  // so that a tile's lists stay in the cache
    const Size fitting = kListedChannels / step.inputs.data[0].format.channels;
    return check_listed(step, Kind::kLevels, 2 * kTopLevel * 128, 1,
                        fitting < 64 ? 64 : smaller(fitting, kLongTile / 2));
  }

  static void run(const Step& step, Range range, Size part) { run_listed<SparseInt8>(step, range, part); }

  template <int kBlocks>
  static void sum(const Step& step, Range range, Size part) {
    constexpr int kVectors = kBlocks * kBlockVectors / 2;
    const int32_t* limits = step.integers.data;
    sum_listed<kBlocks>(step, range, part, [&](Totals totals, const Items& items, Size slice) TABCONV_INLINE {
      Size i = 0, energy = items.energy;
      do {
        const Size end = energy <= limits[slice] ? items.count : end_of_piece(items, i, limits[slice], energy);
        Words sums[kVectors];
        TABCONV_UNROLLED_FOR (Words& vector : sums) vector = Words{};
        const Items piece = items.from(end);
        for (Size left = i - end; left; ++left) {  // counting up to zero saves a comparison
          const Bytes levels = (Bytes)(Unsigned{} + piece.pairs[left]);
          const uint8_t* row = piece.row(left);
          TABCONV_UNROLLED_FOR (int j = 0; j < kVectors; ++j)
            add_byte_products(sums[j], levels, row + j * kVectorBytes);
        }
        totals.add<kBlocks>([&](int j) TABCONV_INLINE { return sums[j]; });
        i = end;
      } while (i < items.count);
    });
  }

  // One pair always fits. The piece's energy is taken from `left`.
  static Size end_of_piece(const Items& items, Size i, Size limit, Size& left) {
    for (Size taken = 0, first = i; i < items.count; ++i) {
      const Size low = items.pairs[i] & 255, high = items.pairs[i] >> 24, energy = low * low + high * high;
      if ((taken += energy) > limit && i > first) break;
      if ((left -= energy) <= limit) return i + 1;
    }
    return i;
  }
};

TABCONV_REGISTER(Operation, "sparse_int8", SparseInt8::check, SparseInt8::run);

}  // namespace
}  // namespace tabconv

#else

#include "graph/weighted.h"

namespace tabconv {
namespace {

constexpr Size kLargestWord = 32767, kPairedWithin = 16;

Packing paired_weights(View<int8_t> matrix, View<int32_t> order, const Slicing& slicing) {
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
        for (Size place = 2 * first; place < smaller(2 * (first + slicing.chunk), channels); ++place) {
          const int8_t* from = matrix.data + (slicing.taps[tap] * channels + order[place]) * outputs + part * row;
          uint8_t* to = packed.bytes.get() + slicing.offset(part, place / 2, tap) + place % 2;
          for (Size o = 0; o < width; ++o) squares[o] += from[o] * from[o];
          for (std::size_t o = 0; o < std::size_t(width); ++o)
            to[o / kOutputBlock * 2 * kOutputBlock + o % kHalfBlock * 4 + o / kHalfBlock % 2 * 2] = from[o];
        }
      // The most energy with which every sum fits in 16 bits.
      packed.integers[slice] =
          kLargestWord * kLargestWord / std::max(*std::max_element(squares.begin(), squares.end()), 1);
    });
  };
  return {matrix.array, key_of("sparse_int8", {slicing.span, order.array->serial}, slicing.taps), slicing.bytes(),
          fill};
}

Tensor sparse_int8(const Site& site, const Tensor& x, const Sweep& sweep, const Int8Layer& layer) {
  Builder& builder = site.builder;
  const Size channels = x.shape[0], outputs = layer.matrix.side(2);
  const auto order = checked_order(site.attributes.get<int32_t>("order", {channels}), kPairedWithin);
  std::vector<uint8_t> pairing(rounded_up(channels, kPairedWithin));
  for (Size i = 0; i < Size(pairing.size()); ++i) pairing[i] = (i < channels ? order[i] : i) % kPairedWithin;
  const Runs runs = sweep.runs(builder.budget);
  const Slicing slicing(runs, blocks_of(channels, 2), outputs);
  Value* levels = layer.levels(builder, x.value, rounded_up(channels, 2));
  Draft& draft = listing(builder, "sparse_int8", levels, runs, slicing, outputs);
  draft.step.order = builder.keep(std::move(pairing));
  builder.packer.add(paired_weights(layer.matrix, order, slicing), draft.step);
  return summed(draft, sweep, channels);
}

}  // namespace
}  // namespace tabconv

#endif
