// Look up a row of an int8 table for every code that is not zero, and add them.
#pragma once

#include "kernels/list_sums.h"

namespace tabconv {
namespace {

// Entries are stored plus 128. They are added as 16-bit words, and their high bytes once more on their own: the sum of
// the low bytes is the first total less 256 times the second. Four bytes of a row hold outputs i, 16 + i, 32 + i and
// 48 + i of a block.
struct LookupSparse {
  static constexpr const char* kName = "lookup_sparse";

  static Work check(const Step& step) { return check_listed(step, Kind::kCodes, 512, 0, kLongTile); }

  static void run(const Step& step, Range range, Size part) { run_listed<LookupSparse>(step, range, part); }

  template <int kBlocks>
  static void sum(const Step& step, Range range, Size part) {
    constexpr int kEach = kOutputBlock / kVectorBytes, kVectors = kBlocks * kEach;
    sum_listed<kBlocks>(step, range, part, [&](Totals totals, const Items& items, Size) TABCONV_INLINE {
      const Words start = Words{} + static_cast<uint16_t>(-128 * items.count);
      Words words[kVectors], high[kVectors];
      TABCONV_UNROLL for (int j = 0; j < kVectors; ++j) words[j] = start + (start << 8), high[j] = start;
      const Items after = items.from(items.count);
      for (Size left = -items.count; left; ++left) {
        const uint8_t* row = after.row(left);
        TABCONV_UNROLL for (int j = 0; j < kVectors; ++j) {
          const Words entries = in_register(load<Words>(row + j * kVectorBytes));
          words[j] = in_register(words[j] + entries), high[j] = in_register(high[j] + (entries >> 8));
        }
      }
      totals.add<kBlocks>([&](int turn) TABCONV_INLINE {
        const int j = turn / (2 * kEach) * kEach + turn % kEach;
        return turn / kEach % 2 ? high[j] : words[j] - (high[j] << 8);
      });
    });
  }
};

}  // namespace
}  // namespace tabconv
