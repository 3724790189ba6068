// An int8 convolution or linear layer that skips the pairs of levels that are zero.
#pragma once

#include "kernels/list_sums.h"

namespace tabconv {
namespace {

// Products are summed in 16 bits, which is twice as fast as in 32. By Cauchy and Schwarz a sum is at most the length
// of the levels times that of the weights. So `integers` has, for each slice, the most energy with which every sum
// fits. A segment with more is summed in pieces, and the result is exact for any input.
//
// Four bytes of a row hold a pair's weights for output i of a block, and then those for output 32 + i.
struct SparseInt8 {
  static constexpr const char* kName = "sparse_int8";

  static Work check(const Step& step) {
    constexpr Size kListedChannels = 48 << 10;  // so that a tile's lists stay in the cache
    const Size fitting = kListedChannels / step.inputs.data[0].format.channels;
    return check_listed(step, Kind::kLevels, 2 * kTopLevel * 128, 1, fitting < 64 ? 64 : smaller(fitting, kLongTile / 2));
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
        TABCONV_UNROLL for (Words& vector : sums) vector = Words{};
        const Items piece = items.from(end);
        for (Size left = i - end; left; ++left) {  // counting up to zero saves a comparison
          const Bytes levels = (Bytes)(Unsigned{} + piece.pairs[left]);
          const uint8_t* row = piece.row(left);
          TABCONV_UNROLL for (int j = 0; j < kVectors; ++j) add_byte_products(sums[j], levels, row + j * kVectorBytes);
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

}  // namespace
}  // namespace tabconv
