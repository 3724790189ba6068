// A table with a free zero and at most 16 prototypes, looked up by byte shuffles, as in Bolt and LUT-NN.
//
// A term is one subspace under one tap. Four terms' entries for one output lie in a register, a vector of codes picks
// from them for many positions at once, and a dot product with ones adds up each position's four. So codes are
// transposed on the way in, and sums on the way out. It is quick only with VBMI's shuffle of 64 bytes.
#pragma once

#include "operation.h"

namespace tabconv {

// Entries are stored plus 128, as [outputs / 4, terms / 4, 4 outputs, 4 terms, 16]. Padding reads code 0.
struct LookupByShuffle {
  static constexpr const char* kName = "lookup_by_shuffle";
  static constexpr int kEntries = 16, kFour = 4;
  static constexpr int kCopied = 16;  // subspaces at a time
};

namespace {
#ifdef TABCONV_KERNELS

struct LookupByShuffleKernel : LookupByShuffle {
  static constexpr int kBytesAhead = 8192, kGroupBytes = kFour * kEntries;

  Work check(const Step& step) const {
    const Format& in = require_input(step, Kind::kCodes);
    require(in.k <= kEntries && in.channels % kCopied == 0, "the table does not suit shuffles");
    const Size terms = step.taps * in.channels;
    require_sources(step, -1, in.pixels), require_terms(terms, 512);
    require_weights(step, 1. * rounded_up(step.outputs, kFour) * terms * kEntries);
    return {step.positions, blocks_of(step.outputs, kOutputBlock), kTile, kOutputBlock * (terms + 32), true};
  }

  void run(const Step& step, Range range, Size block) const {
    Tile tile(step, range, block);
    const Size groups = step.taps * tile.channels / kFour, vectors = blocks_of(tile.count, kFloats);
    const Bytes* codes = transposed(step, range, tile, groups);
    if (tile.width < kOutputBlock) std::memset(tile.values, 0, tile.count * sizeof *tile.values);
    const bool is_wide = kTarget.has_wide_shuffle();
    for (Size i = 0, count; i < vectors; i += count) {
      count = is_wide ? smaller(vectors - i, 4) : 1;
      const auto sum = !is_wide     ? sum_of<1, false>
                       : count == 4 ? sum_of<4>
                       : count == 3 ? sum_of<3>
                       : count == 2 ? sum_of<2>
                                    : sum_of<1>;
      for (Size output = 0; output < tile.width; output += kFour)
        sum(step.weights.data + (tile.first + output) * groups * kGroupBytes, codes + i * groups, groups,
            tile.values[i * kFloats] + output);
    }
    finish<Ints>(step, range, block, tile.values);
  }

  // [vectors of positions, groups of four terms]. A thread often does several blocks of one tile in a row.
  const Bytes* transposed(const Step& step, Range range, const Tile& tile, Size groups) const {
    typedef uint16_t Copied __attribute__((vector_size(2 * kCopied)));
    const Size positions = rounded_up(tile.count, kFloats), bytes = positions * groups * kFour;
    uint8_t* codes = scratch(Scratch::kLists, bytes);
    thread_local Prepared prepared;
    if (prepared.is(step, range)) return reinterpret_cast<Bytes*>(codes);
    prepared = {step.serial, range};
    const Size taps = step.taps, s = tile.channels;
    for (Size p = 0; p < positions; ++p) {
      uint8_t* own = codes + (p / kFloats * groups + p % kFour) * kVectorBytes + p % kFloats / kFour * kLaneBytes;
      for (Size tap = 0; tap < taps; ++tap) {
        const Code* pixel = p < tile.count ? tile.under<Code>(p, tap) : nullptr;
        for (Size i = 0; i < s; i += kCopied, own += kFour * kVectorBytes)
          store(own, pixel ? __builtin_convertvector(load<Copied>(pixel + i), Bytes16) : Bytes16{});
      }
    }
    const auto starts = (Bytes)(Unsigned{} + 0x30201000u);  // of each term's entries
    for (uint8_t* square = codes; square < codes + bytes; square += kFour * kVectorBytes) {
      Ints rows[kFour];
      TABCONV_UNROLLED_FOR (int i = 0; i < kFour; ++i) rows[i] = load<Ints>(square + i * kVectorBytes);
      transpose_lanes(rows);
      TABCONV_UNROLLED_FOR (int i = 0; i < kFour; ++i) store(square + i * kVectorBytes, (Bytes)rows[i] | starts);
    }
    return reinterpret_cast<Bytes*>(codes);
  }

  // Four outputs, for so many vectors of positions.
  template <int kVectors, bool kWide = true>
  static void sum_of(const uint8_t* table, const Bytes* codes, Size groups, float* totals) {
    Ints sums[kVectors][kFour];
    TABCONV_UNROLLED_FOR (int i = 0; i < kVectors * kFour; ++i)
      sums[i / kFour][i % kFour] = Ints{} - static_cast<int32_t>(128 * kFour * groups);
    for (Size group = 0; group < groups; ++group, table += kFour * kGroupBytes) {
      prefetch(reinterpret_cast<uintptr_t>(table) + kBytesAhead, kFour * kGroupBytes);
      TABCONV_UNROLLED_FOR (int i = 0; i < kVectors * kFour; ++i)
        add_four_entries<kWide>(sums[i / kFour][i % kFour], table + i % kFour * kGroupBytes,
                                codes[i / kFour * groups + group]);
    }
    TABCONV_UNROLLED_FOR (int v = 0; v < kVectors; ++v) {
      Ints own[kFour] = {sums[v][0], sums[v][1], sums[v][2], sums[v][3]};
      transpose_lanes(own);
      TABCONV_UNROLLED_FOR (int p = 0; p < kFloats; ++p)
        std::memcpy(totals + (v * kFloats + p) * kOutputBlock,
                    reinterpret_cast<uint8_t*>(&own[p % kFour]) + p / kFour * kLaneBytes, kLaneBytes);
    }
  }
};

TABCONV_REGISTER_KERNEL(LookupByShuffle);

#else

// It skips no zeros, so it suits only tables that are known to have few.
bool suits_shuffles(const Site& site, const Tensor& x, const Sweep& sweep, const Table& table) {
  const Target& target = site.builder.target;
  if (!(target.has_wide_shuffle() && site.attributes.count("density"))) return false;
  const LayerCosts costs(target, x.shape, sweep, table.outputs, 1, kUsualBatch);
  return table.k <= LookupByShuffle::kEntries && table.s % LookupByShuffle::kCopied == 0 &&
         costs.shuffles() < costs.rows(1, table.k, site.attributes.real("density"), true, 1);
}

Tensor lookup_by_shuffle(Builder& builder, const Tensor& x, const Sweep& sweep, const Table& table) {
  constexpr Size kFour = LookupByShuffle::kFour, kEntries = LookupByShuffle::kEntries;
  const Size terms = table.taps * table.s;
  const double bytes = 1. * rounded_up(table.outputs, kFour) * terms * kEntries;
  Packing packing = table.packing(LookupByShuffle::kName, {}, {}, bytes);
  packing.fill = [=](Packed& packed, const Machine& machine) {
    table.each_prototype(machine, [&](Size subspace, Size code, const int8_t* rows) {
      for (Size tap = 0; tap < table.taps; ++tap, rows += rounded_up(table.outputs, kOutputBlock)) {
        const Size term = tap * table.s + subspace;
        uint8_t* to = packed.bytes.get() + (term / kFour * kFour * kFour + term % kFour) * kEntries + code;
        for (Size o = 0; o < table.outputs; ++o) to[(o / kFour * terms + o % kFour) * kFour * kEntries] = rows[o] + 128;
      }
    });
  };
  builder.need_scratch(Scratch::kLists, 1. * kTile * terms);
  Draft& draft = builder.step(LookupByShuffle{}, x.value, sweep.sources, table.outputs);
  builder.packer.add(std::move(packing), draft.step);
  return summed(draft, sweep, table.s);
}

#endif
}  // namespace
}  // namespace tabconv
