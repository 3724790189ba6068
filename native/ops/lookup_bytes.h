// Look up a row of an int8 table for every code, and add them.
//
// A packed int8 table holds each entry less the smallest of its k, so entries are small and unsigned. The rows of
// `group` subspaces are first added as bytes, which the packer has checked cannot overflow. Those sums are then
// added as 16-bit words, and their high bytes once more on their own: the sum of the low bytes is the first total
// less 256 times the second, modulo 2^16. Word i of a row holds output i in its low byte and 32 + i in its high.
#pragma once

#include "operation.h"

namespace tabconv {

// `weights` is [outputs / block, taps, s, k, block].
struct LookupBytes {
  static constexpr const char* kName = "lookup_bytes";
  Size group;
  Span<const int32_t> floors;  // [outputs / block, taps, block]: what was subtracted from each tap's entries
};

namespace {
#ifdef TABCONV_KERNELS

constexpr int kRowWords = kOutputBlock / 2;
constexpr int kRowVectors = kOutputBlock / kVectorBytes;
constexpr int kMaxWordTerms = 256;  // 256 × 255 fits in 16 bits
constexpr int kChunk = 16;          // subspaces whose 16 rows each stay in the first-level cache beside the sums

struct WordSums {
  uint16_t words[kRowWords], high[kRowWords];
};

struct Reader {
  const Code* codes;
  WordSums* sums;
};

// Adds, for each reader, one row from each of `count` subspaces. kK and kCount are 0 if not known at compile time.
// `more` says that as many subspaces follow these.
template <int kGroup, int kK, int kCount>
void add_rows(const Reader* reader, const Reader* end, const uint8_t* table, Size first, Size k, Size count,
              bool more) {
  const Size stride = (kK ? kK : k) * kOutputBlock, subspaces = kCount ? kCount : count;
  table = opaque(table + first * stride);
  // Rows are read in no order that the processor could foresee, so the next chunk's are asked for now: all of
  // them if there are many readers, else just the ones that will be read.
  const uint8_t* next = table + subspaces * stride;
  const bool many = end - reader >= (kK ? kK : k) / 2;
  const Size lines = many ? blocks_of(subspaces * stride / kOutputBlock, end - reader) : 0;
  for (; reader < end; ++reader) {
    const Code* codes = opaque(reader->codes + first);
    for (Size line = 0; line < lines; ++line, next += kOutputBlock) __builtin_prefetch(next, 0, 2);
    if (!many && more)
      for (Size s = 0; s < subspaces; ++s)
        __builtin_prefetch(next + s * stride + Size{codes[subspaces + s]} * kOutputBlock);
    WordSums& sums = *reader->sums;
    Words words[kRowVectors], high[kRowVectors];
    for (int part = 0; part < kRowVectors; ++part) {
      words[part] = load<Words>(sums.words + part * kVectorBytes / 2);
      high[part] = load<Words>(sums.high + part * kVectorBytes / 2);
    }
#pragma GCC unroll 4
    for (Size s = 0; s < subspaces; s += kGroup) {
      Bytes bytes[kRowVectors] = {};
      for (int member = 0; member < kGroup; ++member) {
        Size offset = Size{codes[s + member]} * kOutputBlock;
        if constexpr (kK && kGroup > 1 && kRowVectors == 1) {  // loads are the limit, so one fetches two codes
          const uint32_t two = opaque(load<uint32_t>(codes + s + member / 2 * 2) * kOutputBlock);
          offset = member % 2 ? two >> 16 : two & 0xffff;
        }
        const uint8_t* row = table + offset;
        for (int part = 0; part < kRowVectors; ++part)
          bytes[part] += load<Bytes>(row + (s + member) * stride + part * kVectorBytes);
      }
      for (int part = 0; part < kRowVectors; ++part) {
        words[part] += (Words)bytes[part];
        high[part] += (Words)bytes[part] >> 8;
      }
    }
    for (int part = 0; part < kRowVectors; ++part) {
      store(sums.words + part * kVectorBytes / 2, words[part]);
      store(sums.high + part * kVectorBytes / 2, high[part]);
    }
  }
}

using AddRows = decltype(&add_rows<1, 0, 0>);

template <int kK, int kCount>
AddRows add_rows_in_groups(Size group) {
  switch (group) {
    case 8: return add_rows<8, kK, kCount>;
    case 4: return add_rows<4, kK, kCount>;
    case 2: return add_rows<2, kK, kCount>;
    default: return add_rows<1, kK, kCount>;
  }
}

// All positions use a chunk of subspaces while those rows are in the cache.
struct Chunking {
  Size subspaces;
  AddRows add;
};

template <int kK, int kCount>
Chunking chunks_of(Size group) {
  return {kCount, add_rows_in_groups<kK, kCount>(group)};
}

Chunking chunking(Size k, Size group) {
  switch (k) {
    case 4: return chunks_of<4, kChunk>(group);
    case 8: return chunks_of<8, kChunk>(group);
    case 16: return chunks_of<16, kChunk>(group);
    case 32: return chunks_of<32, kChunk / 2>(group);
    case 64: return chunks_of<64, kChunk>(group);
    default: return {k > 16 && k < 32 ? kChunk / 2 : kChunk, add_rows_in_groups<0, 0>(group)};
  }
}

// Calls use(o, totals) for each vector of the block's outputs.
template <typename Use>
inline void widen(const WordSums& sums, Use use) {
  for (int i = 0; i < kRowWords; i += kFloats) {
    const HalfWords high = load<HalfWords>(sums.high + i), low = load<HalfWords>(sums.words + i) - (high << 8);
    use(i, widened(low)), use(kRowWords + i, widened(high));
  }
}

// The tile's values become 32-bit totals, with the floors of the taps that see the image.
void add_floors(const Step& step, Tile& tile, const int32_t* floors, const WordSums* sums, bool spilled) {
  Ints all_taps[kBlockVectors] = {};
  for (int j = 0; j < kBlockVectors; ++j)
    for (Size tap = 0; tap < step.taps; ++tap) all_taps[j] += load<Ints>(floors + tap * kOutputBlock + j * kFloats);
  for (Size p = 0; p < tile.count; ++p) {
    Ints totals[kBlockVectors];
    widen(sums[p], [&](int o, Ints sum) { totals[o / kFloats] = all_taps[o / kFloats] + sum; });
    for (int j = 0; spilled && j < kBlockVectors; ++j) totals[j] += load<Ints>(tile.values[p] + j * kFloats);
    for (Size tap = 0; tap < step.taps; ++tap)
      if (tile.sources[p][tap] < 0)
        for (int j = 0; j < kBlockVectors; ++j) totals[j] -= load<Ints>(floors + tap * kOutputBlock + j * kFloats);
    for (int j = 0; j < kBlockVectors; ++j) store(tile.values[p] + j * kFloats, totals[j]);
  }
}

// Before the words could overflow they move to 32-bit totals, which borrow the place of the tile's values.
void spill(Tile& tile, WordSums* sums, bool again) {
  for (Size p = 0; p < tile.count; ++p) {
    widen(sums[p],
          [&](int o, Ints sum) { store(tile.values[p] + o, again ? sum + load<Ints>(tile.values[p] + o) : sum); });
    sums[p] = {};
  }
}

struct LookupBytesKernel : LookupBytes {
  Work check(const Step& step) const {
    const Format& in = require_input(step, Kind::kCodes);
    const Size padded = rounded_up(step.outputs, kOutputBlock);
    require_sources(step, -1, in.pixels);
    require_weights(step, 1. * padded * step.taps * in.channels * in.k);
    require(floors.size == padded * step.taps, "the floors do not match the step");
    require(group > 0 && 8 % group == 0 && in.channels % group == 0, "the group is impossible");
    require_terms(step.taps * in.channels, 512);  // an entry and its floor each move a total by under 256
    return by_blocks(step, in.channels);
  }

  void run(const Step& step, Range range, Size block) const {
    Tile tile(step, range, block);
    const Size s = tile.channels, k = step.inputs.data[0].format.k;
    alignas(64) WordSums sums[kTile];
    std::memset(sums, 0, tile.count * sizeof sums[0]);

    const auto [chunk, add_chunk] = chunking(k, group);
    const AddRows add_any = add_rows_in_groups<0, 0>(group);
    Size pending = 0;
    bool spilled = false;
    for (Size tap = 0; tap < step.taps; ++tap) {
      Reader readers[kTile];
      Reader* end = readers;
      for (Size p = 0; p < tile.count; ++p)
        if (const Code* codes = tile.under<Code>(p, tap)) *end++ = {codes, sums + p};
      const uint8_t* table = step.weights.data + (block * step.taps + tap) * s * k * kOutputBlock;
      for (Size first = 0; end > readers && first < s; first += chunk) {
        const Size count = smaller(chunk, s - first);
        if (pending + count > kMaxWordTerms * group) spill(tile, sums, spilled), pending = 0, spilled = true;
        pending += count;
        (count == chunk ? add_chunk : add_any)(readers, end, table, first, k, count, first + 2 * count <= s);
      }
    }
    add_floors(step, tile, floors.data + block * step.taps * kOutputBlock, sums, spilled);
    finish<Ints>(step, range, block, tile.values);
  }
};

TABCONV_REGISTER_KERNEL(LookupBytes);

#else

// One block's rows for one tap: takes each subspace's smallest entries out, and returns the most subspaces whose
// rows can then be added as bytes.
Size lower_to_floors(uint8_t* entries, Size s, Size k, int32_t* floors) {
  Size group = smaller(8, s & -s);
  std::vector<uint8_t> heights(s * kOutputBlock);
  for (Size subspace = 0; subspace < s; ++subspace, entries += k * kOutputBlock) {
    int8_t low[kOutputBlock], high[kOutputBlock];
    std::memcpy(low, entries, kOutputBlock), std::memcpy(high, entries, kOutputBlock);
    for (const uint8_t* row = entries; row < entries + k * kOutputBlock; row += kOutputBlock)
      for (int i = 0; i < kOutputBlock; ++i)
        low[i] = std::min(low[i], int8_t(row[i])), high[i] = std::max(high[i], int8_t(row[i]));
    for (uint8_t* row = entries; row < entries + k * kOutputBlock; row += kOutputBlock)
      for (int i = 0; i < kOutputBlock; ++i) row[i] -= low[i];
    for (int i = 0; i < kOutputBlock; ++i)
      floors[i % 2 * kHalfBlock + i / 2] += low[i], heights[subspace * kOutputBlock + i] = high[i] - low[i];
  }
  const auto overflows = [&](Size first, int i) {
    int sum = 0;
    for (Size member = 0; member < group; ++member) sum += heights[(first + member) * kOutputBlock + i];
    return sum > 255;
  };
  for (Size first = 0; first < s; first += group)
    for (int i = 0; i < kOutputBlock; ++i)
      while (overflows(first, i)) group /= 2;
  return group;
}

Packing byte_table(const Table& table) {
  const Size blocks = blocks_of(table.outputs, kOutputBlock);
  Packing packing = table.packing("lookup_bytes", {}, {}, 1. * blocks * kOutputBlock * table.taps * table.s * table.k);
  packing.fill = [=, bytes = packing.bytes](Packed& packed, const Machine& machine) {
    const Size slice_bytes = table.s * table.k * kOutputBlock;
    table.each_prototype(machine, [&](Size subspace, Size code, const int8_t* rows) {
      for (Size tap = 0; tap < table.taps; ++tap)
        for (Size block = 0; block < blocks; ++block, rows += kOutputBlock)
          interleave<2>(rows,
                        packed.bytes.get() + (block * table.taps + tap) * slice_bytes +
                            (subspace * table.k + code) * kOutputBlock,
                        0);
    });
    packed.integers.resize(blocks * table.taps * kOutputBlock);
    std::vector<Size> groups(blocks * table.taps);
    in_parallel(groups.size(), bytes, machine, [&](Size slice) {
      groups[slice] = lower_to_floors(packed.bytes.get() + slice * slice_bytes, table.s, table.k,
                                      &packed.integers[slice * kOutputBlock]);
    });
    packed.group = *std::min_element(groups.begin(), groups.end());
  };
  return packing;
}

Tensor lookup_bytes(Builder& builder, const Tensor& x, const Sweep& sweep, const Table& table) {
  Draft& draft = builder.step(LookupBytes{}, x.value, sweep.sources, table.outputs);
  builder.packer.add(byte_table(table), draft.step, [&draft](const Packed& packed) {
    draft.parameters<LookupBytes>() = {draft.label.group = packed.group, span_of(packed.integers)};
  });
  return summed(draft, sweep, table.s);
}

#endif
}  // namespace
}  // namespace tabconv
