// A 3×3 table with a free zero and a stride of 1, summed by input pixel.
//
// One code selects all that its pixel adds to its nine neighbours, in one contiguous read. The neighbours' sums slide
// along the row in registers, and each step writes out the column that no later pixel reaches. A slice of the table,
// for one chunk of subspaces, stays in the cache while every pixel of a tile passes.
//
// Each image is cut into upright strips, and a tile is some rows of them, counted on through the strips and the images.
#pragma once

#include "operation.h"

namespace tabconv {

// The table is [blocks of outputs, 3 / rows at once, subspaces, k] items, and an item is [rows at once, 3] blocks of
// entries as lookup_sparse has them.
struct LookupByPixel {
  static constexpr const char* kName = "lookup_by_pixel";
  static constexpr int kSide = 3, kLongestChunk = 80;  // 256 entries fit in a word

  struct Along {
    Size pixels, positions, before, dilation;
    Size tile;  // the most positions
  } down, across;
  Size chunk;

  // Of the kernel. Each tap takes two registers for each vector of its entries.
  static constexpr int rows_at_once(const Target& target) {
    return 2 * kSide * kSide * kOutputBlock / target.vector_bytes < target.registers ? kSide : 1;
  }
};

namespace {
#ifdef TABCONV_KERNELS

struct LookupByPixelKernel : LookupByPixel {
  static constexpr int kRows = rows_at_once(kTarget), kEach = kOutputBlock / kVectorBytes;
  static constexpr int kItemBytes = kRows * kSide * kOutputBlock;
  // Items are read in no order that the processor could foresee. Fetching a whole slice ahead gains nothing over this.
  static constexpr int kItemsAhead = 2880 / kItemBytes;

  // One row of pixels in one strip.
  struct Line {
    Size strip, y;    // the strip counts on through the images
    Range positions;  // the strip's columns
    Range pixels;     // the columns that those read
  };

  // For each chunk and pixel, in the order of the sums: how many of its codes are not zero, and where their items lie.
  struct Items {
    const uint8_t* counts;
    const uint32_t* offsets;
  };

  Size strips() const { return blocks_of(across.positions, across.tile); }

  Work check(const Step& step) const {
    const Format& in = require_input(step, Kind::kCodes);
    const auto is_sound = [&](const Along& x) {
      return x.pixels > 0 && x.pixels <= in.pixels && x.positions > 0 && x.positions <= step.positions && x.tile > 0 &&
             x.tile <= 1 << 12 && x.before >= 0 && x.before <= INT32_MAX && x.dilation > 0 && x.dilation <= 1 << 12;
    };
    require(is_sound(down) && is_sound(across) && down.pixels * across.pixels == in.pixels &&
                down.positions * across.positions == step.positions && chunk > 0 && chunk <= kLongestChunk,
            "a window is impossible");
    require(across.tile <= across.positions, "a strip is wider than its image");
    require(in.channels * in.k * kItemBytes <= UINT32_MAX, "a table is too large");
    const Size blocks = blocks_of(step.outputs, kOutputBlock), terms = kSide * kSide * in.channels;
    require_weights(step, 1. * blocks * terms * in.k * kOutputBlock), require_terms(terms, 512);
    return {strips() * down.positions, blocks, down.tile, across.tile * kOutputBlock * (terms + 32), true};
  }

  void run(const Step& step, Range rows, Size block) const {
    const Format& in = step.inputs.data[0].format;
    const Size bytes = (rows.end - rows.begin) * across.tile * sizeof(float) * kOutputBlock;
    const auto totals = static_cast<BlockRows>(std::memset(scratch(Scratch::kTotals, bytes), 0, bytes));
    for (Size group = 0; group < kSide / kRows; ++group) {
      const uint8_t* table = step.weights.data + (block * (kSide / kRows) + group) * in.channels * in.k * kItemBytes;
      Items next = items_for(step, rows);
      for (Size first = 0; first < in.channels; first += chunk)
        each_line(rows, [&](const Line& line) TABCONV_INLINE {
          BlockRows under[kRows];
          for (int i = 0; i < kRows; ++i) {
            const Size y = line.y + down.before - (group * kRows + i) * down.dilation,
                       row = line.strip * down.positions + y;
            const bool is_inside = y >= 0 && y < down.positions && row >= rows.begin && row < rows.end;
            under[i] = is_inside ? totals + (row - rows.begin) * across.tile : nullptr;
          }
          next = slide(line, table, next, under);
        });
    }
    const Size together = strips() > 1 ? 1 : blocks_of(32, across.tile);  // rows that follow each other in the output
    for (Size row = rows.begin; row < rows.end; row += together) {
      const Size strip = row / down.positions, y = strip / strips() * down.positions + row % down.positions;
      const Range columns = columns_of(strip);
      const Size first = y * across.positions + columns.begin;
      finish<Ints>(step, {first, first + smaller(together, rows.end - row) * (columns.end - columns.begin)}, block,
                   totals + (row - rows.begin) * across.tile);
    }
  }

  // Those that these positions read.
  static Range pixels_for(const Along& x, Size first, Size end) {
    return {first > x.before ? first - x.before : 0, smaller(end - x.before + (kSide - 1) * x.dilation, x.pixels)};
  }

  Range columns_of(Size strip) const {
    const Size first = strip % strips() * across.tile;
    return {first, smaller(first + across.tile, across.positions)};
  }

  template <typename Visit>
  TABCONV_INLINE void each_line(Range rows, Visit visit) const {
    for (Size strip = rows.begin / down.positions; strip * down.positions < rows.end; ++strip) {
      const Size top = strip * down.positions;
      const Range own =
          pixels_for(down, rows.begin > top ? rows.begin - top : 0, smaller(rows.end - top, down.positions));
      const Range columns = columns_of(strip), pixels = pixels_for(across, columns.begin, columns.end);
      for (Size y = own.begin; y < own.end && pixels.begin < pixels.end; ++y) visit(Line{strip, y, columns, pixels});
    }
  }

  // A thread often does several blocks of one tile in a row, and then lists it once.
  Items items_for(const Step& step, Range rows) const {
    thread_local Items items;
    thread_local Size serial, first_row;
    if (serial == step.serial && first_row == rows.begin) return items;
    const Operand& in = step.inputs.data[0];
    const Size s = in.format.channels;
    const auto subspace_bytes = static_cast<uint32_t>(in.format.k * kItemBytes);
    Size pixels = 0;
    each_line(rows, [&](const Line& line) { pixels += line.pixels.end - line.pixels.begin; });
    uint8_t* counts = scratch(Scratch::kStretches, pixels * blocks_of(s, chunk));
    auto* next = reinterpret_cast<uint32_t*>(scratch(Scratch::kLists, 4 * (pixels * s + 8 + kItemsAhead)));
    items = {counts, next}, serial = step.serial, first_row = rows.begin;
    for (Size first = 0; first < s; first += chunk)
      each_line(rows, [&](const Line& line) TABCONV_INLINE {
        const Size row = line.strip / strips() * down.pixels + line.y, width = smaller(chunk, s - first);
        const auto* codes = static_cast<const uint16_t*>(in.data) + row * across.pixels * s + first;
        for (Size start = line.pixels.begin; start < smaller(line.pixels.begin + across.dilation, line.pixels.end);
             ++start)
          for (Size x = start; x < line.pixels.end; x += across.dilation) {
            const uint32_t* const before = next;
            Unsigned8 bases = Unsigned8{} + static_cast<uint32_t>(first * subspace_bytes);
            each_eight(codes + x * s, width, [&](Bytes16 eight, Size) TABCONV_INLINE {
              const Squeezed kept(eight);
              store(next, wide(kept.doubled_indices >> 1) * subspace_bytes + kept.words * kItemBytes + bases);
              next += kept.count, bases += 8 * subspace_bytes;
            });
            *counts++ = static_cast<uint8_t>(next - before);
          }
      });
    std::memset(next, 0, 4 * kItemsAhead);
    return items;
  }

  // One line for one chunk. `under` has the totals that each row of the kernel adds to, or null. Returns the next
  // items.
  __attribute__((noinline)) Items slide(const Line line, const uint8_t* table, Items items,
                                        const BlockRows (&under)[kRows]) const {
    constexpr int kVectors = kRows * kEach;
    const Size dilation = across.dilation, reach = (kSide - 1) * dilation, end = line.pixels.end;
    const Size shift = across.before - reach - line.positions.begin, width = line.positions.end - line.positions.begin;
    const bool is_wanted = kRows > 1 || under[0];
    for (Size start = line.pixels.begin; start < smaller(line.pixels.begin + dilation, end); ++start) {
      Words words[kSide][kVectors], high[kSide][kVectors];  // for each column of the kernel
      TABCONV_UNROLLED_FOR (int i = 0; i < kSide * kVectors; ++i)
        words[i / kVectors][i % kVectors] = high[i / kVectors][i % kVectors] = Words{};
      Size counts[kSide] = {};
      for (Size x = start; x < end + reach; x += dilation) {
        counts[0] = x < end ? *items.counts++ : 0;
        const uint32_t* const last = items.offsets + counts[0];
        for (items.offsets = is_wanted ? items.offsets : last; items.offsets < last; ++items.offsets) {
          const uint8_t *item = opaque(table + items.offsets[0]), *soon = table + items.offsets[kItemsAhead];
          TABCONV_UNROLLED_FOR (int i = 0; i < kItemBytes; i += kCacheLine) __builtin_prefetch(soon + i);
          TABCONV_UNROLLED_FOR (int i = 0; i < kSide * kVectors; ++i) {
            const int column = i / kEach % kSide, j = i / (kEach * kSide) * kEach + i % kEach;
            const Words entries = in_register(load<Words>(item + i * kVectorBytes));
            words[column][j] = in_register(words[column][j] + entries);
            high[column][j] = in_register(high[column][j] + (entries >> 8));
          }
        }
        const Words added = Words{} + static_cast<uint16_t>(128 * (counts[0] + counts[1] + counts[2]));
        if (const Size position = x + shift; position >= 0 && position < width)
          TABCONV_UNROLLED_FOR (int j = 0; j < kVectors; ++j)
            if (under[j / kEach]) {
              const Totals totals{under[j / kEach][position], false};
              totals.add<false>(0, j % kEach * kFloats, words[2][j] - (high[2][j] << 8) - added);
              totals.add<false>(0, kOutputBlock / 4 + j % kEach * kFloats, high[2][j] - added);
            }
        TABCONV_UNROLLED_FOR (int j = 0; j < kVectors; ++j) {
          words[2][j] = words[1][j], words[1][j] = words[0][j], words[0][j] = Words{};
          high[2][j] = high[1][j], high[1][j] = high[0][j], high[0][j] = Words{};
        }
        counts[2] = counts[1], counts[1] = counts[0];
      }
    }
    return items;
  }
};

TABCONV_REGISTER_KERNEL(LookupByPixel);

#else

constexpr Size kPositionsInTile = 1600, kWidestStrip = 64;  // their totals take 400 kB
constexpr double kLeastUseful = 0.6;  // of the entries that are read. With less, lookup_sparse is as quick or quicker

// Null unless the layer suits this kernel. In a tiny map most of a pixel's neighbours are padding, and with a wide
// dilation they lie in other tiles.
std::optional<LookupByPixel> by_pixel(const Site& site, const Tensor& x, const Sweep& sweep, const Table& table) {
  constexpr Size kSide = LookupByPixel::kSide;
  if (site.attributes.count("sources") || x.axes() != 2) return {};
  const std::vector<Window> windows = windows_of(site.attributes, x.shape);
  for (const Window& window : windows)
    if (window.kernel != kSide || window.stride != 1 || window.mode != Padding::kConstant || window.before < 0 ||
        window.dilation > kWidestStrip)
      return {};
  double useful = sweep.sources.reads() / (kSide * kSide * x.value->pixels);
  const auto along = [&](int axis, Size tile) {
    const Size pixels = x.shape[axis + 1], positions = sweep.shape[axis + 1], dilation = windows[axis].dilation;
    useful *= positions > tile ? 1. * tile / std::min(tile + (kSide - 1) * dilation, std::max(pixels, tile)) : 1;
    return LookupByPixel::Along{pixels, positions, windows[axis].before, dilation, tile};
  };
  const Size width = blocks_of(sweep.shape[2], blocks_of(sweep.shape[2], kWidestStrip));
  const Size subspace_bytes = table.k * LookupByPixel::rows_at_once(site.builder.target) * kSide * kOutputBlock;
  const Size most =
      std::clamp<Size>(site.builder.target.l2_bytes / subspace_bytes / 8, 1, LookupByPixel::kLongestChunk / 8);
  const Size eights = blocks_of(table.s, 8), chunk = 8 * blocks_of(eights, blocks_of(eights, most));
  const LookupByPixel parameters{along(0, kPositionsInTile / width), along(1, width), chunk};
  return useful >= kLeastUseful && table.s * subspace_bytes <= UINT32_MAX ? std::optional(parameters) : std::nullopt;
}

Packing table_by_pixel(const Table& table, Size rows) {
  const Size blocks = blocks_of(table.outputs, kOutputBlock), taps = rows * LookupByPixel::kSide;
  const double bytes = 1. * blocks * table.taps * table.s * table.k * kOutputBlock;
  Packing packing = table.packing(LookupByPixel::kName, {rows}, {}, bytes);
  packing.fill = [=](Packed& packed, const Machine& machine) {
    table.each_prototype(machine, [&](Size subspace, Size code, const int8_t* entries) {
      for (Size tap = 0; tap < table.taps; ++tap)
        for (Size block = 0; block < blocks; ++block, entries += kOutputBlock) {
          const Size item = ((block * table.taps + tap) / taps * table.s + subspace) * table.k + code;
          interleave<4>(entries, packed.bytes.get() + (item * taps + tap % taps) * kOutputBlock, 128);
        }
    });
  };
  return packing;
}

Tensor lookup_by_pixel(Builder& builder, const Tensor& x, const Sweep& sweep, const Table& table,
                       const LookupByPixel& parameters) {
  const auto& [down, across, chunk] = parameters;
  const double pixels = (down.tile + 2. * down.dilation * (blocks_of(down.tile, down.positions) + 1)) *
                        (across.tile + 2 * across.dilation);
  builder.need_scratch(Scratch::kTotals, 4. * kOutputBlock * down.tile * across.tile);
  builder.need_scratch(Scratch::kStretches, pixels * blocks_of(table.s, chunk));
  builder.need_scratch(Scratch::kLists, 4 * (pixels + 32) * table.s);
  Draft& draft = builder.step(parameters, {x.value}, sweep.sources.positions, table.outputs);
  builder.packer.add(table_by_pixel(table, LookupByPixel::rows_at_once(builder.target)), draft.step);
  return summed(draft, sweep, table.s);
}

#endif
}  // namespace
}  // namespace tabconv
