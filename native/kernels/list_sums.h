// Sums over the items of lists.
//
// A row serves `row_blocks` blocks of outputs. Weights are [outputs / row, chunks, taps] slices, each of which has the
// rows for one segment. All positions of a tile use a slice while it is in the cache.
#pragma once

#include "kernels/epilogue.h"
#include "kernels/lists.h"
#include "runtime/checks.h"

namespace tabconv {
namespace {

constexpr int kMaxRowBlocks = 3;
constexpr int kLongTile = 512;

// The blocks are not a whole number of pages apart, or they would compete for the same sets of the cache.
using BlockTotals = float[kLongTile + 5][kOutputBlock];

struct Items {
  uintptr_t rows;  // what the offsets count from
  const uint32_t *offsets, *levels;
  Size count, energy;

  const uint8_t* row(Size i) const { return reinterpret_cast<const uint8_t*>(rows + offsets[i]); }
  Items from(Size i) const { return {opaque(rows), opaque(offsets + i), opaque(levels + i), count - i, energy}; }
};

// The 32-bit totals of one position. The first sums replace what was there.
struct Totals {
  float* first_block;
  bool fresh;

  float* block(int index) const { return first_block + index * (sizeof(BlockTotals) / sizeof(float)); }

  // Lane i of `sums` has outputs `output + i` in its low word and 32 further on in its high word.
  template <bool kFresh>
  TABCONV_INLINE void add(int index, int output, Words sums) const {
    float *low = block(index) + output, *high = low + kOutputBlock / 2;
    store(low, kFresh ? low_words(sums) : load<Ints>(low) + low_words(sums));
    store(high, kFresh ? high_words(sums) : load<Ints>(high) + high_words(sums));
  }

  // Sums for all the outputs in order, as `sums_of(j)` gives them.
  template <int kBlocks, typename SumsOf>
  TABCONV_INLINE void add(SumsOf sums_of) {
    constexpr int kEach = kBlockVectors / 2;
    if (fresh)
      TABCONV_UNROLLED_FOR (int j = 0; j < kBlocks * kEach; ++j) add<true>(j / kEach, j % kEach * kFloats, sums_of(j));
    else
      TABCONV_UNROLLED_FOR (int j = 0; j < kBlocks * kEach; ++j) add<false>(j / kEach, j % kEach * kFloats, sums_of(j));
    fresh = false;
  }
};

// `largest` is the most that one word can add to a total.
Work check_listed(const Step& step, const Listing& listing, Kind kind, Size largest, Size tile) {
  const Format& in = require_input(step, kind);
  const auto& [chunk, span, line, row_blocks, lines, order] = listing;
  const Size padded = rounded_up(step.outputs, kOutputBlock), row = row_blocks * kOutputBlock;
  require(chunk > 0 && chunk <= 256 && chunk % 8 == 0 && span > 0 &&
              span <= 256 / chunk &&  // 256 entries fit in a word
              line >= span && line <= INT32_MAX / 256 && lines.size % line == 0 && row_blocks > 0 &&
              row_blocks <= kMaxRowBlocks && padded % row == 0 && (in.k || in.channels % kLevelsInAWord == 0),
          "the shape of the lists is impossible");
  const ListShape shape(step, listing);
  require(line * chunk * shape.word_bytes <= UINT32_MAX, "a line is too long");
  require(1. * lines.size * shape.chunks * chunk <= INT32_MAX / 2, "an image has too many values");
  require(all_within(lines, -1, in.pixels), "a source is outside the image");
  require(order.size == (in.k ? 0 : rounded_up(in.channels, 16)) && all_within(order, 0, 16),
          "an order leaves its channels");
  require_sources(step, 0, lines.size);
  const Size slices = padded / row * shape.chunks * step.taps, terms = step.taps * span * shape.words;
  require_weights(step, 1. * slices * shape.slice_bytes);
  require_terms(terms, largest);
  return {step.positions, padded / row, tile, row * (terms + 32), true};
}

// Rows are read in no order that the processor could foresee, so they are asked for ahead of time: all of the next
// slice where there are many positions for each row, and otherwise a table's rows for the next segment.
//
// Calls add(totals, items, slice) for each segment, and the epilogue soon after a position's last.
template <int kBlocks, typename Add>
TABCONV_INLINE inline void sum_listed(const Step& step, const Listing& listing, Range range, Size part, Add add) {
  constexpr Size kFinishedTogether = 8, kManyReaders = 8;
  const ListShape shape(step, listing);
  const Lists lists = lists_for(step, shape, range);
  const Size count = range.end - range.begin, turns = shape.chunks * step.taps;
  const Size lines_ahead =
      count >= kManyReaders * (shape.k ? shape.k : 1) ? blocks_of(shape.slice_bytes, count * kCacheLine) : 0;
  auto* totals = reinterpret_cast<BlockTotals*>(scratch(Scratch::kTotals, kMaxRowBlocks * sizeof(BlockTotals)));
  const uintptr_t floats = floats_of_epilogue(step, range.begin, part * kBlocks);
  for (Size turn = 0; turn < turns; ++turn) {
    const Size slice = part * turns + turn;
    const bool last = turn == turns - 1;
    const Segment* segments = lists.segments + turn / step.taps * lists.places;
    const uint32_t* places = lists.place_of + turn % step.taps * count;
    const auto rows = reinterpret_cast<uintptr_t>(step.weights.data + slice * shape.slice_bytes);
    const auto items_of = [&](Size p) TABCONV_INLINE {
      const Segment& x = segments[places[p]];
      return Items{rows - x.base, lists.offsets + x.begin, lists.levels + x.begin, x.count, x.energy};
    };
    uintptr_t ahead = rows + shape.slice_bytes;
    for (Size first = 0; first < count; first += kFinishedTogether) {
      const Size end = smaller(first + kFinishedTogether, count);
      for (Size p = first; p < end; ++p) {
        for (Size line = 0; line < lines_ahead; ++line, ahead += kCacheLine) prefetch(ahead, kCacheLine);
        if (!lines_ahead && shape.k && p + 1 < count) {
          const Items soon = items_of(p + 1);
          for (Size i = 0; i < soon.count; ++i) prefetch(soon.rows + soon.offsets[i], kBlocks * kOutputBlock);
        }
        if (last && floats) prefetch(floats + 4 * p * step.outputs, 4 * kBlocks * kOutputBlock);
        const Items items = items_of(p);
        if (items.count || !turn) add(Totals{totals[0][p], turn == 0}, items, slice);
      }
      for (Size block = 0; last && block < kBlocks; ++block)
        finish<Ints>(step, {range.begin + first, range.begin + end}, part * kBlocks + block, totals[block] + first);
    }
  }
}

// Calls kernel.sum<row_blocks>.
template <typename Kernel>
void run_listed(const Kernel& kernel, const Step& step, Range range, Size part) {
  switch (kernel.row_blocks) {
    case 1: return kernel.template sum<1>(step, range, part);
    case 2: return kernel.template sum<2>(step, range, part);
    default: return kernel.template sum<3>(step, range, part);
  }
}

}  // namespace
}  // namespace tabconv
