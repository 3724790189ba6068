#include "graph/packing.h"

#include <algorithm>
#include <cstring>

#include "runtime/pool.h"

namespace tabconv {
namespace {

enum Layout : Size { kSparseTable, kByteTable, kPairs, kFours, kPanels, kDepthwise };

constexpr Size kPairSliceBytes = 24 << 10, kTableSliceBytes = 256 << 10;  // they are to stay in the first and in the second cache
constexpr Size kLongestSegment = 256, kLargestWord = 32767, kHalfBlock = kOutputBlock / 2;

std::vector<Size> key_of(std::vector<Size> facts, const std::vector<Size>& taps = {}) {
  facts.insert(facts.end(), taps.begin(), taps.end());
  return facts;
}

template <typename Task>
void in_parallel(Size count, double bytes, const Machine& machine, Task task) {
  parallel_stages({count}, bytes < 1 << 16 ? 1 : machine.threads, [&](size_t, Size index) { task(index); });
}

// A block's outputs, cut into so many equal parts that take turns.
template <int kParts>
void interleave(const int8_t* __restrict from, uint8_t* __restrict to, uint8_t added) {
#pragma GCC unroll 1  // or it is not vectorised
  for (int i = 0; i < kOutputBlock / kParts; ++i)
    for (int part = 0; part < kParts; ++part) to[i * kParts + part] = from[part * kOutputBlock / kParts + i] + added;
}

// Calls use(subspace, code, rows) with rows [taps, outputs padded to whole blocks].
template <typename Use>
void each_prototype(const Table& table, const Machine& machine, Use use) {
  const Size padded = rounded_up(table.outputs, kOutputBlock);
  const Factors factors{table.prototypes.data, table.weights.data, table.multipliers.data,
                        table.taps, table.s, table.k, table.entries ? 0 : table.prototypes.side(2), table.outputs};
  in_parallel(table.s, 1. * table.taps * table.s * table.k * padded, machine, [&](Size subspace) {
    std::vector<int8_t> rows(table.taps * padded);
    for (Size code = 0; code < table.k; ++code) {
      if (!table.entries) machine.kernels.tabulate(factors, subspace, code, rows.data());
      for (Size tap = 0; table.entries && tap < table.taps; ++tap)
        std::memcpy(&rows[tap * padded], table.entries.data + ((tap * table.s + subspace) * table.k + code) * table.outputs, table.outputs);
      use(subspace, code, rows.data());
    }
  });
}

Packing table_packing(const Table& table, Layout layout, Size span, const std::vector<Size>& taps, double bytes) {
  if (table.entries) return {table.entries.array, key_of({layout, span}, taps), bytes, {}};
  return {table.weights.array, key_of({layout, span, table.prototypes.array->serial, table.multipliers.array->serial}, taps), bytes, {}};
}

// One block's rows for one tap: takes each subspace's smallest entries out, and returns the most subspaces whose
// rows can then be added as bytes.
Size lower_to_floors(uint8_t* entries, Size s, Size k, int32_t* floors) {
  Size group = smaller(8, s & -s);
  std::vector<uint8_t> heights(s * kOutputBlock);
  for (Size subspace = 0; subspace < s; ++subspace, entries += k * kOutputBlock) {
    int8_t low[kOutputBlock], high[kOutputBlock];
    std::memcpy(low, entries, kOutputBlock), std::memcpy(high, entries, kOutputBlock);
    for (const uint8_t* row = entries; row < entries + k * kOutputBlock; row += kOutputBlock)
      for (int i = 0; i < kOutputBlock; ++i) low[i] = std::min(low[i], int8_t(row[i])), high[i] = std::max(high[i], int8_t(row[i]));
    for (uint8_t* row = entries; row < entries + k * kOutputBlock; row += kOutputBlock)
      for (int i = 0; i < kOutputBlock; ++i) row[i] -= low[i];
    for (int i = 0; i < kOutputBlock; ++i) floors[i % 2 * kHalfBlock + i / 2] += low[i], heights[subspace * kOutputBlock + i] = high[i] - low[i];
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

}  // namespace

Slicing::Slicing(const Runs& runs, Size words, Size outputs, Size k) : taps(runs.taps), span(runs.span) {
  const Size blocks = blocks_of(outputs, kOutputBlock);
  row_blocks = blocks % 2 == 0 ? 2 : blocks % 3 == 0 ? 3 : 1;
  parts = blocks / row_blocks, word_bytes = (k ? k : 2) * row_blocks * kOutputBlock;
  const Size fitting = (k ? kTableSliceBytes : kPairSliceBytes) / (span * word_bytes);
  const Size most = std::max<Size>(smaller(fitting, kLongestSegment / span) / 8, 1), eights = blocks_of(words, 8);
  Size even = most;
  while (even > most / 2 && eights % even) --even;
  chunk = 8 * (even > most / 2 ? even : blocks_of(eights, blocks_of(eights, most)));
  chunks = blocks_of(words, chunk);
}

Table::Table(const Attributes& attributes, Size taps, Size s, Size k)
    : taps(taps), s(s), k(k), entries(attributes.optional<int8_t>("table", {taps, s, k, kAny})) {
  if (!entries) {
    prototypes = attributes.get<int8_t>("prototypes", {s, k, kAny});
    require(prototypes.side(2) <= kMaxNarrowV, "its prototypes are too long");
    weights = attributes.get<int8_t>("weights", {taps, s, prototypes.side(2), kAny});
    multipliers = attributes.get<float>("multipliers", {weights.side(3)});
  }
  outputs = (entries ? entries : weights).side(3);
  require(taps * s <= INT32_MAX / 512, "the sum would overflow 32 bits");
}

Packing sparse_table(const Table& table, const Slicing& slicing) {
  Packing packing = table_packing(table, kSparseTable, slicing.span, slicing.taps, slicing.bytes());
  packing.fill = [=](Packed& packed, const Machine& machine) {
    const Size row_bytes = slicing.row_blocks * kOutputBlock;
    each_prototype(table, machine, [&](Size subspace, Size code, const int8_t* rows) {
      for (Size tap = 0; tap < Size(slicing.taps.size()); ++tap) {
        const int8_t* __restrict from = rows + slicing.taps[tap] * slicing.parts * row_bytes;
        for (Size part = 0; part < slicing.parts; ++part) {
          uint8_t* __restrict to = packed.bytes.get() + slicing.offset(part, subspace, tap) + code * row_bytes;
          for (Size block = 0; block < slicing.row_blocks; ++block, from += kOutputBlock, to += kOutputBlock) interleave<4>(from, to, 128);
        }
      }
    });
  };
  return packing;
}

Packing byte_table(const Table& table) {
  const Size blocks = blocks_of(table.outputs, kOutputBlock);
  Packing packing = table_packing(table, kByteTable, 0, {}, 1. * blocks * kOutputBlock * table.taps * table.s * table.k);
  packing.fill = [=, bytes = packing.bytes](Packed& packed, const Machine& machine) {
    const Size slice_bytes = table.s * table.k * kOutputBlock;
    each_prototype(table, machine, [&](Size subspace, Size code, const int8_t* rows) {
      for (Size tap = 0; tap < table.taps; ++tap)
        for (Size block = 0; block < blocks; ++block, rows += kOutputBlock)
          interleave<2>(rows, packed.bytes.get() + (block * table.taps + tap) * slice_bytes + (subspace * table.k + code) * kOutputBlock, 0);
    });
    packed.integers.resize(blocks * table.taps * kOutputBlock);
    std::vector<Size> groups(blocks * table.taps);
    in_parallel(groups.size(), bytes, machine, [&](Size slice) {
      groups[slice] = lower_to_floors(packed.bytes.get() + slice * slice_bytes, table.s, table.k, &packed.integers[slice * kOutputBlock]);
    });
    packed.group = *std::min_element(groups.begin(), groups.end());
  };
  return packing;
}

Packing paired_weights(View<int8_t> matrix, View<int32_t> order, const Slicing& slicing) {
  const auto fill = [=](Packed& packed, const Machine& machine) {
    const Size channels = matrix.side(1), outputs = matrix.side(2), runs = slicing.taps.size() / slicing.span;
    const Size row = slicing.row_blocks * kOutputBlock;
    packed.integers.resize(slicing.parts * slicing.chunks * runs);
    in_parallel(packed.integers.size(), slicing.bytes(), machine, [&](Size slice) {
      const Size part = slice / runs / slicing.chunks, first = slice / runs % slicing.chunks * slicing.chunk, run = slice % runs;
      const Size width = smaller(row, outputs - part * row);
      std::vector<int32_t> squares(row);
      for (Size tap = run * slicing.span; tap < (run + 1) * slicing.span; ++tap)
        for (Size place = 2 * first; place < smaller(2 * (first + slicing.chunk), channels); ++place) {
          const int8_t* from = matrix.data + (slicing.taps[tap] * channels + order[place]) * outputs + part * row;
          uint8_t* to = packed.bytes.get() + slicing.offset(part, place / 2, tap) + place % 2;
          for (Size o = 0; o < width; ++o) squares[o] += from[o] * from[o];
          for (std::size_t o = 0; o < std::size_t(width); ++o) to[o / kOutputBlock * 2 * kOutputBlock + o % kHalfBlock * 4 + o / kHalfBlock % 2 * 2] = from[o];
        }
      // The most energy with which every sum fits in 16 bits.
      packed.integers[slice] = kLargestWord * kLargestWord / std::max(*std::max_element(squares.begin(), squares.end()), 1);
    });
  };
  return {matrix.array, key_of({kPairs, slicing.span, order.array->serial}, slicing.taps), slicing.bytes(), fill};
}

Packing int8_weights(View<int8_t> matrix, View<uint8_t> zeros, const Runs& runs) {
  const Size channels = matrix.side(1), outputs = matrix.side(2), padded = rounded_up(outputs, kOutputBlock), span = runs.span;
  const Size run = rounded_up(span * channels, 8), depth = Size(runs.taps.size()) / span * run;
  const auto fill = [=, taps = runs.taps](Packed& packed, const Machine&) {
    std::vector<Size> starts(padded);
    for (Size tap = 0; tap < Size(taps.size()); ++tap)
      for (Size channel = 0; channel < channels; ++channel) {
        const Size place = tap / span * run + tap % span * channels + channel;
        const int8_t* from = matrix.data + (taps[tap] * channels + channel) * outputs;
        uint8_t* to = packed.bytes.get() + place / 4 * 4 * kPanel + place % 4;
        for (Size o = 0; o < outputs; ++o) to[o / kPanel * depth * kPanel + o % kPanel * 4] = from[o], starts[o] -= from[o] * zeros[channel];
      }
    packed.integers.assign(starts.begin(), starts.end());
  };
  return {matrix.array, key_of({kFours, span, zeros.array->serial}, runs.taps), 1. * padded * depth, fill};
}

Panels::Panels(Size channels, Size each, Size outputs) : each(each), outputs(outputs) {
  require(channels % each == 0 && outputs % (channels / each) == 0, "its 'weight' does not fit its input");
  outputs_of_a_group = outputs / (channels / each);
  for (Size o = 0; o < outputs; o += kPanel) run = std::max(run, first_channel_of(o + kPanel - 1) - first_channel_of(o) + each);
  for (Size o = 0; o < rounded_up(outputs, kOutputBlock); o += kPanel) firsts.push_back(int32_t(smaller(first_channel_of(o), channels - run)));
}

Packing dense_weights(View<float> weight, const Panels& panels, const Runs& runs) {
  const Size depth = Size(runs.taps.size()) * panels.run;
  const auto fill = [=, taps = runs.taps](Packed& packed, const Machine&) {
    for (Size o = 0; o < panels.outputs; ++o) {
      const Size first = panels.first_channel_of(o) - panels.firsts[o / kPanel];
      float* to = reinterpret_cast<float*>(packed.bytes.get()) + (o / kPanel * depth + first) * kPanel + o % kPanel;
      for (Size tap = 0; tap < Size(taps.size()); ++tap)
        for (Size i = 0; i < panels.each; ++i) to[(tap * panels.run + i) * kPanel] = weight[(o * panels.each + i) * weight.side(2) + taps[tap]];
    }
  };
  return {weight.array, key_of({kPanels, panels.outputs_of_a_group}, runs.taps), 4. * panels.firsts.size() * kPanel * depth, fill};
}

Packing depthwise_weights(View<float> weight) {
  const Size outputs = weight.side(0), taps = weight.side(2);
  const auto fill = [=](Packed& packed, const Machine&) {
    auto* to = reinterpret_cast<float*>(packed.bytes.get());
    for (Size o = 0; o < outputs; ++o)
      for (Size tap = 0; tap < taps; ++tap) to[(o / kOutputBlock * taps + tap) * kOutputBlock + o % kOutputBlock] = weight[o * taps + tap];
  };
  return {weight.array, {kDepthwise}, 4. * rounded_up(outputs, kOutputBlock) * taps, fill};
}

std::vector<float> packed_prototypes(const float* directions, const float* offsets, Size s, Size k, Size v) {
  const Size lanes = panel_subspaces(v);
  std::vector<float> packed(blocks_of(s, lanes) * k * (1 + v) * kPanel);
  for (Size subspace = 0; subspace < s; ++subspace) {
    float* to = &packed[subspace / lanes * k * (1 + v) * kPanel + subspace % lanes];
    for (Size code = 0; code < k; ++code)
      for (Size i = 0; i <= v; ++i) to[(code * (1 + v) + i) * kPanel] = i ? *directions++ : *offsets++;
  }
  return packed;
}

std::vector<float> packed_grid(const float* scales, const float* offsets, Size values, const int32_t* order) {
  std::vector<float> packed(2 * values);
  for (Size i = 0; i < values; ++i) packed[order ? order[i] : i] = scales[i], packed[values + (order ? order[i] : i)] = offsets[i];
  return packed;
}

}  // namespace tabconv
