// Encoding by lookup: a few bits of each value name a cell of a grid, and a table holds each cell's code.
#pragma once

#include "kernels/encoders.h"
#include "simd/lanes.h"

namespace tabconv {
namespace {

inline Ints levels_of(Floats x, Floats scales, Floats offsets, Floats top) {  // NaN gives 0
  return __builtin_convertvector(smaller_of(larger(x * scales + offsets, Floats{}), top), Ints);
}

// The same for store_as_bytes, which takes any negative number for 0. NaN and what is too low give one, or 0.
inline Ints levels_to_store(Floats x, Floats scales, Floats offsets, Floats top) {
#if defined(TABCONV_AVX512) || defined(TABCONV_AVX2) || defined(TABCONV_WASM)
  return truncated(smaller_of(top, x * scales + offsets));
#else
  return levels_of(x, scales, offsets, top);
#endif
}

// kV is v where it is known at compile time, else 0. `values` is at the first value of `part` in the first row.
template <int kV>
void grid_in_part(const Grid& job, const float* values, Size stride, Range rows, Size part) {
  const Size s = job.rows.s, v = kV ? kV : job.rows.v, first = part * block_subspaces(v), bits = job.bits;
  const Size count = smaller(block_subspaces(v), s - first), width = count * v;
  const float *scales = job.packed + first * v, *offsets = scales + s * v;
  const float top = static_cast<float>((1 << bits) - 1);
  constexpr Size kRowsAtOnce = 32;
  int32_t levels[kRowsAtOnce][kOutputBlock];
  for (Size row = rows.begin; row < rows.end; row += kRowsAtOnce) {
    const Size height = smaller(kRowsAtOnce, rows.end - row);
    for (Size r = 0; r < height; ++r, values += stride) {
      Size i = 0;
      for (; i + kFloats <= width; i += kFloats)
        store(levels[r] + i,
              levels_of(load<Floats>(values + i), load<Floats>(scales + i), load<Floats>(offsets + i), splat(top)));
      for (; i < width; ++i) {
        const float x = values[i] * scales[i] + offsets[i];
        levels[r][i] = static_cast<int32_t>(x > 0 ? x < top ? x : top : 0);  // NaN gives 0, as above
      }
    }
    // One subspace for all the rows: its channels' places stay in registers, and its cells in the cache.
    const uint8_t* cells = job.cells + (first << bits * v);
    const uint32_t radix = opaque(1u << bits);  // x86 multiplies sooner than it shifts by a variable
    for (Size subspace = 0; subspace < count; ++subspace, cells += Size{1} << bits * v) {
      Size places[kV ? kV : kMaxCellBits];
      for (Size j = 0, i = subspace * v; j < v; ++j, ++i)
        places[j] = job.order ? smaller(job.order[first * v + i], width - 1) : i;
      Code* codes = job.rows.codes + row * s + first + subspace;
#pragma GCC unroll 4
      for (Size r = 0; r < height; ++r, codes += s) {
        uint32_t cell = 0;
        for (Size j = 0; j < v; ++j) cell = cell * radix + levels[r][places[j]];
        *codes = cells[cell];
      }
    }
  }
}

// Puts a block's 64 bytes in an order.
struct Reordering {
  static constexpr int kVectors = kOutputBlock / kVectorBytes, kSources = kOutputBlock / kLaneBytes;

  explicit Reordering(const int32_t* order) {
    uint8_t bytes[kOutputBlock];
    for (int i = 0; i < kOutputBlock; ++i) bytes[i] = static_cast<uint8_t>(order ? order[i] : i);
    for (int j = 0; j < kVectors; ++j)
      for (int lane = 0; lane < kSources; ++lane) {
        const Bytes own = load<Bytes>(bytes + j * kVectorBytes) - static_cast<uint8_t>(lane * kLaneBytes);
        places[j][lane] = own | (Bytes)(own >= kLaneBytes);
      }
  }

  TABCONV_INLINE Bytes vector_of(const uint8_t* bytes, int j) const {
    Bytes ordered = {};
    TABCONV_UNROLLED_FOR (int lane = 0; lane < kSources; ++lane)
      ordered |= looked_up(bytes + lane * kLaneBytes, places[j][lane]);
    return ordered;
  }

  Bytes places[kVectors][kSources];
};

// The same for a whole block, whose cells are found in registers. An Index has a byte for each value of a subvector.
template <typename Index>
void grid_in_block(const Grid& job, const float* values, Size stride, Range rows, Size part) {
  constexpr Size kV = sizeof(Index), kSubspaces = kOutputBlock / kV, kRowsAtOnce = 128;
  const Size s = job.rows.s, first = part * kOutputBlock, bits = job.bits, cell_bits = bits * kV;
  const float *scales = job.packed + first, *offsets = scales + kV * s;
  const uint8_t* cells = job.cells + (part * kSubspaces << cell_bits);
  const Reordering reordering(job.order ? job.order + first : nullptr);
  const auto of_bytes = (Bytes)(Words{} + static_cast<uint16_t>(256 + (1 << bits)));  // each digit's worth
  const Ints of_words = Ints{} + (0x10000 + (1 << 2 * bits));
  const Floats top = splat((1 << bits) - 1);
  alignas(64) uint8_t indices[kRowsAtOnce][kOutputBlock];
  alignas(64) Code codes[kRowsAtOnce][kSubspaces];
  for (Size row = rows.begin; row < rows.end; row += kRowsAtOnce) {
    const Size height = smaller(kRowsAtOnce, rows.end - row);
    for (Size r = 0; r < height; ++r, values += stride) {
      Ints levels[kBlockVectors];
      TABCONV_UNROLLED_FOR (int j = 0; j < kBlockVectors; ++j)
        levels[j] = levels_to_store(load<Floats>(values + j * kFloats), load<Floats>(scales + j * kFloats),
                                    load<Floats>(offsets + j * kFloats), top);
      store_as_bytes<kBlockVectors>(indices[r], levels);
    }
    for (Size r = 0; r < height && (kV > 1 || job.order); ++r) {
      Bytes own[Reordering::kVectors];
      TABCONV_UNROLLED_FOR (int j = 0; j < Reordering::kVectors; ++j) {
        own[j] = reordering.vector_of(indices[r], j);
        if (kV > 1) own[j] = (Bytes)byte_products(own[j], of_bytes);
        if (kV > 2) own[j] = (Bytes)pair_products((Ints)own[j], of_words);
      }
      TABCONV_UNROLLED_FOR (int j = 0; j < Reordering::kVectors; ++j) store(indices[r] + j * kVectorBytes, own[j]);
    }
    for (Size subspace = 0; subspace < kSubspaces; subspace += 4) {  // so that their cells stay in the cache
      const uint8_t* own[4];
      TABCONV_UNROLLED_FOR (int i = 0; i < 4; ++i) own[i] = opaque(cells + ((subspace + i) << cell_bits));
      // The tables push the cells out of every cache. In order they come back much sooner than at random.
      uintptr_t soon = reinterpret_cast<uintptr_t>(own[0]) + (8 << cell_bits);
      for (Size r = 0, left = 4 << cell_bits; r < height; ++r, left -= 2 * kCacheLine, soon += 2 * kCacheLine) {
        if (left > 0) prefetch(soon, 2 * kCacheLine);
        TABCONV_UNROLLED_FOR (int i = 0; i < 4; ++i)
          codes[r][subspace + i] = opaque<uint32_t>(own[i][load<Index>(indices[r] + (subspace + i) * kV)]);
      }
    }
    for (Size r = 0; r < height; ++r)
      std::memcpy(job.rows.codes + (row + r) * s + part * kSubspaces, codes[r], sizeof *codes);
  }
}

void grid_of(const Grid& job, const float* values, Size stride, Range rows, Size part) {
  if (kHasShuffles && job.bits <= 8 && (part + 1) * kOutputBlock <= job.rows.v * job.rows.s) switch (job.rows.v) {
      case 1: return grid_in_block<uint8_t>(job, values, stride, rows, part);
      case 2: return grid_in_block<uint16_t>(job, values, stride, rows, part);
      case 4: return grid_in_block<uint32_t>(job, values, stride, rows, part);
    }
  switch (job.rows.v) {
    case 1: return grid_in_part<1>(job, values, stride, rows, part);
    case 2: return grid_in_part<2>(job, values, stride, rows, part);
    default: return grid_in_part<0>(job, values, stride, rows, part);
  }
}

void grid(const Grid& job, Range rows, Size part) {
  const Size v = job.rows.v, stride = job.rows.s * v;
  grid_of(job, job.rows.values + rows.begin * stride + part * block_subspaces(v) * v, stride, rows, part);
}

}  // namespace
}  // namespace tabconv
