// Look up a row of an int8 table for every code that is not zero, and add them.
#pragma once

#include "operation.h"

namespace tabconv {

// Entries are stored plus 128. They are added as 16-bit words, and their high bytes once more on their own: the sum of
// the low bytes is the first total less 256 times the second. Four bytes of a row hold outputs i, 16 + i, 32 + i and
// 48 + i of a block.
struct LookupSparse : Listing {
  static constexpr const char* kName = "lookup_sparse";
};

namespace {
#ifdef TABCONV_KERNELS

struct LookupSparseKernel : LookupSparse {
  Work check(const Step& step) const { return check_listed(step, *this, Kind::kCodes, 512, kLongTile); }

  void run(const Step& step, Range range, Size part) const { run_listed(*this, step, range, part); }

  template <int kBlocks>
  void sum(const Step& step, Range range, Size part) const {
    constexpr int kEach = kOutputBlock / kVectorBytes, kVectors = kBlocks * kEach;
    sum_listed<kBlocks>(step, *this, range, part, [&](Totals totals, const Items& items, Size) TABCONV_INLINE {
      const Words start = Words{} + static_cast<uint16_t>(-128 * items.count);
      Words words[kVectors], high[kVectors];
      TABCONV_UNROLLED_FOR (int j = 0; j < kVectors; ++j) words[j] = start + (start << 8), high[j] = start;
      const Items after = items.from(items.count);
      for (Size left = -items.count; left; ++left) {
        const uint8_t* row = after.row(left);
        TABCONV_UNROLLED_FOR (int j = 0; j < kVectors; ++j) {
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

TABCONV_REGISTER_KERNEL(LookupSparse);

#else

Packing sparse_table(const Table& table, const Slicing& slicing) {
  Packing packing = table.packing("lookup_sparse", {slicing.span, slicing.chunk}, slicing.taps, slicing.bytes());
  packing.fill = [=](Packed& packed, const Machine& machine) {
    const Size row_bytes = slicing.row_blocks * kOutputBlock;
    table.each_prototype(machine, [&](Size subspace, Size code, const int8_t* rows) {
      for (Size tap = 0; tap < Size(slicing.taps.size()); ++tap) {
        const int8_t* __restrict from = rows + slicing.taps[tap] * slicing.parts * row_bytes;
        for (Size part = 0; part < slicing.parts; ++part) {
          uint8_t* __restrict to = packed.bytes.get() + slicing.offset(part, subspace, tap) + code * row_bytes;
          for (Size block = 0; block < slicing.row_blocks; ++block, from += kOutputBlock, to += kOutputBlock)
            interleave<4>(from, to, 128);
        }
      }
    });
  };
  return packing;
}

Tensor lookup_sparse(Builder& builder, const Tensor& x, const Sweep& sweep, const Table& table) {
  const Runs runs = sweep.runs(builder.budget);
  const Slicing slicing(builder.target, runs, table.s, table.outputs, table.k, Kind::kCodes);
  const double whole = 1. * table.taps * table.s * table.k * table.outputs;
  builder.budget.pass_over(std::max(whole - slicing.bytes(), 0.));  // taps that see only padding are computed too
  Draft& draft = builder.step(LookupSparse{}, x.value, runs.starts, table.outputs);
  set_listing(builder, draft.parameters<LookupSparse>(), runs, slicing);
  builder.packer.add(sparse_table(table, slicing), draft.step);
  return summed(draft, sweep, table.s);
}

#endif
}  // namespace
}  // namespace tabconv
