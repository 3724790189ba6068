// One tile of one step: its operation, and everything fused after it while the tile is still in the cache.
#pragma once

#include "exact.h"
#include "grid.h"
#include "lookup.h"
#include "nearest.h"
#include "sparse.h"

namespace tabconv {
namespace {

bool adds_or_clamps(const Step& step) {
  return step.residual || step.low != -__builtin_inff() || step.high != __builtin_inff();
}

void add_and_clamp(const Step& step, Tile& tile) {
  const float low = step.low, high = step.high;
  tile.across([&](Size width) TABCONV_INLINE {
    for (Size p = 0; p < tile.count; ++p) {
      float* __restrict values = tile.values[p];
      if (step.residual) {
        const float* __restrict residual = step.residual + (tile.range.begin + p) * step.outputs + tile.first;
        for (Size o = 0; o < width; ++o) values[o] += residual[o];
      }
      for (Size o = 0; o < width; ++o) {
        const float raised = low > values[o] ? low : values[o];
        values[o] = high < raised ? high : raised;
      }
    }
  });
}

void write_output(const Step& step, const Tile& tile) {
  float* output = static_cast<float*>(step.output);
  for (Size p = 0; p < tile.count; ++p) {
    const Size row = tile.range.begin + p;
    if (step.planar_output) {
      float* out = output + (row / step.positions * step.outputs + tile.first) * step.positions + row % step.positions;
      for (Size o = 0; o < tile.width; ++o) out[o * step.positions] = tile.values[p][o];
    } else {
      float* out = output + row * step.outputs + tile.first;
      tile.across([&](Size width) TABCONV_INLINE { std::memcpy(out, tile.values[p], width * sizeof *out); });
    }
  }
}

void encode(const Encoding& encoding, const Tile& tile) {
  const auto& [rows, packed, k, order, cells, bits] = encoding;
  if (cells) return grid_of({rows, packed, cells, bits, order}, tile.values[0], kOutputBlock, tile.range, tile.block);
  const Nearest job{rows, packed, k, order};
  const Size panel_values = panel_subspaces(job.rows.v) * job.rows.v;
  for (Size o = 0; o < tile.width; o += panel_values)
    nearest_of(job, tile.values, tile.range, (tile.first + o) / panel_values);
}

void run_step(const Step& step, Range range, Size block) {
  if (step.operation == Operation::kList) return list_rows(step, range);
  Tile tile(step, range, block);
  const bool only_stores = step.output && !step.planar_output && !step.encoding_count && !adds_or_clamps(step);
  if (step.operation == Operation::kCopy && only_stores)
    return copy(step, tile, static_cast<float*>(step.output) + range.begin * step.outputs + tile.first, step.outputs);
  switch (step.operation) {
    case Operation::kCopy: copy(step, tile, &tile.values[0][0], kOutputBlock); break;
    case Operation::kMaxPool: max_pool(step, tile); break;
    case Operation::kAveragePool: average_pool(step, tile); break;
    case Operation::kDense: dense(step, tile); break;
    case Operation::kLookupInt8: lookup_int8(step, tile); break;
    case Operation::kLookupFloat: lookup_float(step, tile); break;
    case Operation::kLookupSparse: lookup_sparse(step, tile); break;
    case Operation::kList: break;
  }
  if (adds_or_clamps(step)) add_and_clamp(step, tile);
  if (step.output) write_output(step, tile);
  for (int i = 0; i < step.encoding_count; ++i) encode(step.encodings[i], tile);
}

}  // namespace
}  // namespace tabconv
