// A convolution's table with a free zero, summed by input pixel.
//
// One code selects all that its pixel adds to its neighbours, in one contiguous read. The neighbours' sums slide along
// the row in registers, and each step writes out the column that no later pixel reaches. A slice of the table, for one
// chunk of subspaces, stays in the cache while every pixel of a tile passes. A stride takes a pass for each phase.
//
// Each image is cut into upright strips, and a tile is some rows of them, counted on through the strips and the images.
#pragma once

#include "kernels/phases.h"
#include "operation.h"

namespace tabconv {

// The table is [parts of the outputs, passes, groups of the kernel's rows, subspaces, k] items. An item is [rows at
// once, columns, blocks] rows of entries as lookup_sparse has them.
struct LookupByPixel {
  static constexpr const char* kName = "lookup_by_pixel";
  static constexpr int kMostColumns = 3, kMostBlocks = 4;

  Along down, across;
  Size blocks;       // of outputs in a part
  Size slice_bytes;  // about so many
};

// What one phase of each axis has in common.
struct Pass {
  Phase down, across;
  Size rows;  // of the kernel, at once
  Size item_bytes, chunk;
};

// Each row of entries takes two registers for each of its vectors.
static constexpr bool fits_registers(const Target& target, Size rows_of_entries) {
  return 2 * rows_of_entries * kOutputBlock / target.vector_bytes < target.registers;
}

static constexpr Size passes_of(const LookupByPixel& x) { return period_of(x.down) * period_of(x.across); }

static constexpr Pass pass_of(const LookupByPixel& x, Size index, const Target& target, Size s, Size k) {
  const Phase down = phase_of(x.down, index / period_of(x.across)),
              across = phase_of(x.across, index % period_of(x.across));
  const bool all = down.taps <= x.kMostColumns && fits_registers(target, down.taps * across.taps * x.blocks);
  const Size rows = all ? down.taps : 1, item_bytes = rows * across.taps * x.blocks * kOutputBlock;
  // 255 entries fit in a word, and their number in a byte.
  const Size most = smaller(x.slice_bytes / (k * item_bytes), 255 / across.taps) / 8, eights = blocks_of(s, 8);
  return {down, across, rows, item_bytes, 8 * blocks_of(eights, blocks_of(eights, most ? most : 1))};
}

namespace {
#ifdef TABCONV_KERNELS

struct LookupByPixelKernel : LookupByPixel {
  static constexpr int kEach = kOutputBlock / kVectorBytes;
  // Items are read in no order that the processor could foresee. Fetching a whole slice ahead gains nothing over this.
  static constexpr int kBytesAhead = 14000, kMostAhead = kBytesAhead / kOutputBlock;
  static constexpr int kFinishedTogether = 256;

  // One row of places in one strip.
  struct Line {
    Size strip, y;    // the strip counts on through the images
    Range positions;  // the strip's columns
    Range places;     // the columns that those read
  };

  // For each pass, chunk and place, in the order of the sums: how many codes are not zero, and where their items lie.
  struct Items {
    const uint8_t* counts;
    const uint32_t* offsets;
  };

  // The totals that each row of the kernel adds to, or null.
  struct Under {
    BlockRows rows[kMostColumns];
    Size block_stride;
  };

  Size strips() const { return blocks_of(across.positions, across.tile); }

  Work check(const Step& step) const {
    const Format& in = require_input(step, Kind::kCodes);
    const auto is_sound = [&](const Along& x) {
      const auto is_small = [](Size size) { return size > 0 && size <= 1 << 12; };
      return x.pixels > 0 && x.pixels <= in.pixels && x.positions > 0 && x.positions <= step.positions &&
             x.before >= 0 && x.before <= INT32_MAX && is_small(x.tile) && is_small(x.kernel) && is_small(x.stride) &&
             is_small(x.dilation);
    };
    require(is_sound(down) && is_sound(across) && down.pixels * across.pixels == in.pixels &&
                down.positions * across.positions == step.positions && phase_of(across, 0).taps <= kMostColumns,
            "a window is impossible");
    require(across.tile <= across.positions, "a strip is wider than its image");
    const Size padded = rounded_up(step.outputs, kOutputBlock), terms = down.kernel * across.kernel * in.channels;
    require(blocks > 0 && kMostBlocks % blocks == 0 && padded % (blocks * kOutputBlock) == 0 && slice_bytes > 0 &&
                (blocks == 1 || fits_registers(kTarget, phase_of(across, 0).taps * blocks)),
            "the blocks do not match the outputs");
    require(1. * terms * in.k * blocks * kOutputBlock <= UINT32_MAX, "a table is too large");
    require_weights(step, 1. * padded * terms * in.k), require_terms(terms, 512);
    return {strips() * down.positions, padded / (blocks * kOutputBlock), down.tile,
            across.tile * blocks * kOutputBlock * (terms + 32), true};
  }

  void run(const Step& step, Range rows, Size part) const {
    const Size s = step.inputs.data[0].format.channels, k = step.inputs.data[0].format.k;
    const Size positions = (rows.end - rows.begin) * across.tile, bytes = blocks * positions * 4 * kOutputBlock;
    const auto totals = static_cast<BlockRows>(std::memset(scratch(Scratch::kTotals, bytes), 0, bytes));
    const uint8_t* table = step.weights.data + part * down.kernel * across.kernel * s * k * blocks * kOutputBlock;
    Items next = items_for(step, rows);
    for (Size index = 0; index < passes_of(*this); ++index) {
      const Pass pass = pass_of(*this, index, kTarget, s, k);
      const Slide slide = slide_for(pass);
      const Items items = next;
      for (Size top = 0; top < pass.down.taps; top += pass.rows, table += s * k * pass.item_bytes) {
        next = items;
        for (Size first = 0; first < s; first += pass.chunk)
          each_line(pass, rows, [&](const Line& line) TABCONV_INLINE {
            Under under{{}, positions};
            for (int i = 0; i < pass.rows; ++i) {
              const Size y = line.y - (top + i) * pass.down.spacing, row = line.strip * down.positions + y;
              if (y >= 0 && y < down.positions && row >= rows.begin && row < rows.end)
                under.rows[i] = totals + (row - rows.begin) * across.tile;
            }
            next = slide(line, pass.across.spacing, table, next, under);
          });
      }
    }
    // Rows that follow each other in the output.
    const Size together = strips() > 1 ? 1 : blocks_of(kFinishedTogether, across.tile);
    for (Size block = 0; block < blocks; ++block)
      for (Size row = rows.begin; row < rows.end; row += together) {
        const Size strip = row / down.positions, y = strip / strips() * down.positions + row % down.positions;
        const Range columns = columns_of(strip);
        const Size first = y * across.positions + columns.begin;
        finish<Ints>(step, {first, first + smaller(together, rows.end - row) * (columns.end - columns.begin)},
                     part * blocks + block, totals + block * positions + (row - rows.begin) * across.tile);
      }
  }

  Range columns_of(Size strip) const {
    const Size first = strip % strips() * across.tile;
    return {first, smaller(first + across.tile, across.positions)};
  }

  template <typename Visit>
  TABCONV_INLINE void each_line(const Pass& pass, Range rows, Visit visit) const {
    for (Size strip = rows.begin / down.positions; strip * down.positions < rows.end; ++strip) {
      const Size top = strip * down.positions;
      const Range own =
          places_for(pass.down, {rows.begin > top ? rows.begin - top : 0, smaller(rows.end - top, down.positions)});
      const Range columns = columns_of(strip), places = places_for(pass.across, columns);
      for (Size y = own.begin; y < own.end && places.begin < places.end; ++y) visit(Line{strip, y, columns, places});
    }
  }

  Items items_for(const Step& step, Range rows) const {
    thread_local Items items;
    thread_local Prepared prepared;
    if (prepared.is(step, rows)) return items;
    const Operand& in = step.inputs.data[0];
    const Size s = in.format.channels, k = in.format.k;
    Size places = 0;
    for (Size index = 0; index < passes_of(*this); ++index)
      each_line(pass_of(*this, index, kTarget, s, k), rows,
                [&](const Line& line) { places += line.places.end - line.places.begin; });
    uint8_t* counts = scratch(Scratch::kStretches, places * blocks_of(s, 8));
    auto* next = reinterpret_cast<uint32_t*>(scratch(Scratch::kLists, 4 * (places * s + 16 + kMostAhead)));
    items = {counts, next}, prepared = {step.serial, rows};
    for (Size index = 0; index < passes_of(*this); ++index) {
      const Pass pass = pass_of(*this, index, kTarget, s, k);
      const auto item_bytes = static_cast<uint32_t>(pass.item_bytes);
      const auto subspace_bytes = static_cast<uint32_t>(k * item_bytes);
      const Size spacing = pass.across.spacing, stride = across.stride * s;
      for (Size first = 0; first < s; first += pass.chunk)
        each_line(pass, rows, [&](const Line& line) TABCONV_INLINE {
          const Size row = line.strip / strips() * down.pixels + line.y * down.stride + pass.down.origin;
          const Size width = smaller(pass.chunk, s - first), end = line.places.end,
                     origin = (row * across.pixels + pass.across.origin) * s + first;
          const auto* codes = static_cast<const uint16_t*>(in.data);
          for (Size start = line.places.begin; start < smaller(line.places.begin + spacing, end); ++start)
            for (Size x = start; x < end; x += spacing) {
              const uint32_t* const before = next;
              next = list_codes(codes + (origin + x * stride), width, static_cast<uint32_t>(first * subspace_bytes),
                                subspace_bytes, item_bytes, next);
              *counts++ = static_cast<uint8_t>(next - before);
            }
        });
    }
    std::memset(next, 0, 4 * kMostAhead);
    return items;
  }

  // One line for one chunk. Returns the next items.
  template <int kRows, int kColumns, int kBlocks>
  static Items slide(const Line line, Size spacing, const uint8_t* table, Items items, const Under& under) {
    constexpr int kInRow = kBlocks * kEach, kVectors = kRows * kInRow, kLast = kColumns - 1;
    constexpr int kItemBytes = kColumns * kVectors * kVectorBytes, kAhead = kBytesAhead / kItemBytes;
    const Size reach = kLast * spacing, end = line.places.end, width = line.positions.end - line.positions.begin;
    const bool is_wanted = kRows > 1 || under.rows[0];
    for (Size start = line.places.begin; start < smaller(line.places.begin + spacing, end); ++start) {
      Words words[kColumns][kVectors], high[kColumns][kVectors];
      TABCONV_UNROLLED_FOR (int i = 0; i < kColumns * kVectors; ++i)
        words[i / kVectors][i % kVectors] = high[i / kVectors][i % kVectors] = Words{};
      Size counts[kColumns] = {};  // of the entries in each column's sums
      for (Size x = start; x < end + reach; x += spacing) {
        const Size count = x < end ? *items.counts++ : 0;
        const uint32_t* const last = items.offsets + count;
        for (items.offsets = is_wanted ? items.offsets : last; items.offsets < last; ++items.offsets) {
          const uint8_t *item = opaque(table + items.offsets[0]), *soon = table + items.offsets[kAhead];
          TABCONV_UNROLLED_FOR (int i = 0; i < kItemBytes; i += kCacheLine) __builtin_prefetch(soon + i);
          TABCONV_UNROLLED_FOR (int i = 0; i < kColumns * kVectors; ++i) {
            const int column = i / kInRow % kColumns, j = i / (kInRow * kColumns) * kInRow + i % kInRow;
            const Words entries = in_register(load<Words>(item + i * kVectorBytes));
            words[column][j] = in_register(words[column][j] + entries);
            high[column][j] = in_register(high[column][j] + (entries >> 8));
          }
        }
        TABCONV_UNROLLED_FOR (Size& own : counts) own += count;
        const Words added = Words{} + static_cast<uint16_t>(128 * counts[kLast]);
        if (const Size position = x - reach - line.positions.begin; position >= 0 && position < width)
          TABCONV_UNROLLED_FOR (int j = 0; j < kVectors; ++j)
            if (const BlockRows row = under.rows[j / kInRow]) {
              const Totals totals{row[j % kInRow / kEach * under.block_stride + position], false};
              totals.add<false>(0, j % kEach * kFloats, words[kLast][j] - (high[kLast][j] << 8) - added);
              totals.add<false>(0, kOutputBlock / 4 + j % kEach * kFloats, high[kLast][j] - added);
            }
        TABCONV_UNROLLED_FOR (int column = kLast; column >= 0; --column) {
          TABCONV_UNROLLED_FOR (int j = 0; j < kVectors; ++j)
            words[column][j] = column ? words[column - 1][j] : Words{},
            high[column][j] = column ? high[column - 1][j] : Words{};
          counts[column] = column ? counts[column - 1] : 0;
        }
      }
    }
    return items;
  }

  using Slide = Items (*)(Line, Size, const uint8_t*, Items, const Under&);

  // Tries each shape that a pass can have.
  template <int kShape = 0>
  Slide slide_for(const Pass& pass) const {
    constexpr int kRows = kShape % kMostColumns + 1, kColumns = kShape / kMostColumns % kMostColumns + 1;
    constexpr int kBlocks = 1 << kShape / (kMostColumns * kMostColumns);
    if constexpr (kBlocks > kMostBlocks) return nullptr;
    else {
      if constexpr (kRows * kBlocks == 1 || fits_registers(kTarget, kRows * kColumns * kBlocks))
        if (pass.rows == kRows && pass.across.taps == kColumns && blocks == kBlocks)
          return slide<kRows, kColumns, kBlocks>;
      return slide_for<kShape + 1>(pass);
    }
  }
};

TABCONV_REGISTER_KERNEL(LookupByPixel);

#else

constexpr Size kRowsInTile = 1024, kWidestStrip = 64;  // of totals, which then take 256 kB

// Null unless the layer suits this kernel.
std::optional<LookupByPixel> by_pixel(const Target& target, const Tensor& x, const Sweep& sweep, const Table& table) {
  double useful = useful_by_pixel(x.shape, sweep);
  if (useful < kLeastUseful) return {};
  const Size width = blocks_of(sweep.shape[2], blocks_of(sweep.shape[2], kWidestStrip));
  const auto along = [&](int axis, Size tile) {
    const Window& w = sweep.windows[axis];
    return Along{x.shape[axis + 1], sweep.shape[axis + 1], w.kernel, w.stride, w.before, w.dilation, tile};
  };
  LookupByPixel op{along(0, 1), along(1, width), 1, target.slice_bytes};
  // Short items cost more to list and to fetch, so those with few taps take several blocks.
  const Size columns = phase_of(op.across, 0).taps, taps = columns * phase_of(op.down, 0).taps;
  while (taps < 6 && op.blocks < op.kMostBlocks && blocks_of(table.outputs, kOutputBlock) % (2 * op.blocks) == 0 &&
         fits_registers(target, 2 * op.blocks * columns))
    op.blocks *= 2;
  op.down.tile = kRowsInTile / op.blocks / width;
  for (const Along& axis : {op.down, op.across})  // with a wide dilation, most neighbours lie in other tiles
    if (const Size read = axis.tile + (axis.kernel - 1) * axis.dilation / axis.stride; axis.positions > axis.tile)
      useful *= 1. * axis.tile / std::min(read, std::max(axis.pixels, axis.tile));
  const bool fits = 1. * table.taps * table.s * table.k * op.blocks * kOutputBlock <= UINT32_MAX;
  return useful >= kLeastUseful && fits ? std::optional(op) : std::nullopt;
}

struct TapPlace {
  Size first, item_bytes;  // where its rows lie in a part's first item, and how far it is to the next
};

std::vector<TapPlace> places_of_taps(const LookupByPixel& op, const Target& target, Size s, Size k) {
  std::vector<TapPlace> places(op.down.kernel * op.across.kernel);
  for (Size index = 0, first = 0; index < passes_of(op); ++index) {
    const auto [down, across, rows, item_bytes, chunk] = pass_of(op, index, target, s, k);
    for (Size y = 0; y < down.taps; ++y) {
      for (Size x = 0; x < across.taps; ++x) {
        const Size row = index / period_of(op.across) + y * period_of(op.down),
                   column = index % period_of(op.across) + x * period_of(op.across);
        places[row * op.across.kernel + column] = {first + (y % rows * across.taps + x) * op.blocks * kOutputBlock,
                                                   item_bytes};
      }
      if ((y + 1) % rows == 0) first += s * k * item_bytes;
    }
  }
  return places;
}

Packing table_by_pixel(const Table& table, const LookupByPixel& op, const Target& target) {
  const std::vector<TapPlace> places = places_of_taps(op, target, table.s, table.k);
  std::vector<Size> key;
  for (const TapPlace& place : places) key.insert(key.end(), {place.first, place.item_bytes});
  const Size blocks = blocks_of(table.outputs, kOutputBlock), at_once = op.blocks;
  const Size part_bytes = table.taps * table.s * table.k * at_once * kOutputBlock;
  Packing packing = table.packing(LookupByPixel::kName, {at_once}, key, 1. * blocks / at_once * part_bytes);
  packing.fill = [=](Packed& packed, const Machine& machine) {
    table.each_prototype(machine, [&](Size subspace, Size code, const int8_t* entries) {
      for (const auto& [first, item_bytes] : places)
        for (Size block = 0; block < blocks; ++block, entries += kOutputBlock) {
          const Size item = block / at_once * part_bytes + first + (subspace * table.k + code) * item_bytes;
          interleave<4>(entries, packed.bytes.get() + item + block % at_once * kOutputBlock, 128);
        }
    });
  };
  return packing;
}

Tensor lookup_by_pixel(Builder& builder, const Tensor& x, const Sweep& sweep, const Table& table,
                       const LookupByPixel& op) {
  const Along &down = op.down, &across = op.across;
  const double places = passes_of(op) *
                        (down.tile + (down.kernel - 1.) * down.dilation * (blocks_of(down.tile, down.positions) + 1)) *
                        (across.tile + (across.kernel - 1) * across.dilation);
  builder.need_scratch(Scratch::kTotals, 4. * op.blocks * kOutputBlock * down.tile * across.tile);
  builder.need_scratch(Scratch::kStretches, places * blocks_of(table.s, 8));
  builder.need_scratch(Scratch::kLists, 4 * places * table.s + 1024);
  Draft& draft = builder.step(op, {x.value}, sweep.sources.positions, table.outputs);
  builder.packer.add(table_by_pixel(table, op, builder.target), draft.step);
  return summed(draft, sweep, table.s);
}

#endif
}  // namespace
}  // namespace tabconv
