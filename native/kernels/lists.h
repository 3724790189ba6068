// List a tile's inputs that are not zero.
//
// A word is a code, or two levels, or on some targets four. Each pixel's words are cut into chunks, and those that are
// not zero become items, each with the offset of the row of weights that it selects. The items of one chunk follow each
// other along a line of pixels, so the `span` pixels under one row of a kernel make a single segment.
//
// One chunk of four words along a line of four places, with a span of 3:
//
//   place      0          1          2          3
//   words      . a . b    . . . .    c d . .    . . e .      a dot is zero
//   offsets    [ a  b                c  d       e ]          where each item's row lies, counted along the line
//   levels     [ a  b                c  d       e ]          unless the words are codes: what multiplies that row
//   segments   |--------- place 0 -------|                   begin 0, count 4
//                         |--------- place 1 -----|          begin 2, count 3
//
// A slice of weights is [span, chunk, rows that a word can select]. An item's offset less its segment's `base` is its
// row in that slice, so overlapping segments share their items. The next chunk's items follow those of all lines.
//
// The step that reads the lists makes them, a tile at a time. Lists of whole images would not stay in the cache.
#pragma once

#include "kernels/listing.h"
#include "kernels/prepared.h"
#include "simd/bytes.h"

namespace tabconv {
namespace {

constexpr int kLevelsInAWord = kTarget.levels_in_a_word();

struct ListShape : Listing {
  Size k, words, chunks;         // k is 0 for levels
  Size word_bytes, slice_bytes;  // of all the rows that a word, and that a segment, can select

  ListShape(const Step& step, const Listing& listing)
      : Listing(listing),
        k(step.inputs.data[0].format.k),
        words(step.inputs.data[0].format.channels / (k ? 1 : kLevelsInAWord)),
        chunks(blocks_of(words, chunk)),
        word_bytes((k ? k : kLevelsInAWord) * row_blocks * kOutputBlock),
        slice_bytes(span * chunk * word_bytes) {}
};

struct Segment {
  uint32_t begin, count;  // among the items
  uint32_t energy;        // the sum of the squares of its levels, if they are in pairs
  uint32_t base;          // the offset of its first pixel's first row
};

struct Lists {
  Prepared tile;
  Size places;
  uint32_t* place_of;  // [taps, positions]
  Segment* segments;   // [chunks, places]
  uint32_t* offsets;
  uint32_t* levels;  // a pair comes twice, since a broadcast of 32 bits takes no arithmetic unit
};

// The part of a line that a tile reads.
struct Stretch {
  Size image, line_start, begin, end, first_place;
};

// For each mask of eight words that are zero: the places of the others' bytes, and their number.
struct Squeezes {
  alignas(16) uint8_t places[256][16] = {};
  uint8_t counts[256] = {};

  constexpr Squeezes() {
    for (int mask = 0; mask < 256; ++mask)
      for (int word = 0; word < 8; ++word)
        if (!(mask >> word & 1)) {
          const int next = counts[mask]++;
          places[mask][2 * next] = 2 * word, places[mask][2 * next + 1] = 2 * word + 1;
        }
  }
};

constexpr Squeezes kSqueezes;

// Of eight words, those that are not zero come first. No branch could foresee the zeros, so eight items are written
// and the unwanted ones are then overwritten.
struct Squeezed {
  TABCONV_INLINE explicit Squeezed(Bytes16 eight) {
    const unsigned mask = zero_mask((Words8)eight);
    const Bytes16 places = load<Bytes16>(kSqueezes.places[mask]);
    words = wide((Words8)shuffled(eight, places)), doubled_indices = (Words8)places & 255,
    count = kSqueezes.counts[mask];
  }

  Unsigned8 words;
  Words8 doubled_indices;
  unsigned count;
};

// Calls take(eight, i) for the words from each eighth on, with zeros after the last.
template <typename Take>
TABCONV_INLINE inline void each_eight(const uint16_t* words, Size count, Take take) {
  Size i = 0;
  for (; i + 8 <= count; i += 8) take(load<Bytes16>(words + i), i);
  if (i == count) return;
  uint16_t rest[8] = {};
  std::memcpy(rest, words + i, 2 * (count - i));
  take(load<Bytes16>(rest), i);
}

// Appends `first + i × subspace_bytes + code × code_bytes` for each code i that is not zero. It may write a vector
// more.
TABCONV_INLINE inline uint32_t* list_codes(const uint16_t* codes, Size count, uint32_t first, uint32_t subspace_bytes,
                                           uint32_t code_bytes, uint32_t* next) {
#ifdef TABCONV_AVX512
  Unsigned bases = (Unsigned)lane_numbers() * subspace_bytes + first;
  for (Size i = 0; i < count; i += kFloats, bases += kFloats * subspace_bytes) {
    const __mmask16 present = count - i < kFloats ? (1u << (count - i)) - 1 : 0xffff;
    const Ints own = widened((HalfWords)_mm256_maskz_loadu_epi16(present, codes + i));
    const __mmask16 kept = _mm512_test_epi32_mask((__m512i)own, (__m512i)own);
    const auto offsets = (__m512i)((Unsigned)own * code_bytes + bases);
    store(next, _mm512_mask_compress_epi32(offsets, kept, offsets));
    next += __builtin_popcount(kept);
  }
#else
  Unsigned8 bases = Unsigned8{} + first;
  each_eight(codes, count, [&](Bytes16 eight, Size) TABCONV_INLINE {
    const Squeezed kept(eight);
    store(next, wide(kept.doubled_indices >> 1) * subspace_bytes + kept.words * code_bytes + bases);
    next += kept.count, bases += 8 * subspace_bytes;
  });
#endif
  return next;
}

// Appends each four levels that are not all zero, in their `order`, with the offset `first + i × word_bytes`. It may
// write one more, and returns their number.
TABCONV_INLINE inline uint32_t list_fours(const uint8_t* pixel, const uint8_t* order, Size count, uint32_t first,
                                          uint32_t word_bytes, uint32_t* offsets, uint32_t* levels) {
  uint32_t listed = 0;
  for (Size i = 0; i < count; i += 4) {
    const auto fours = (Unsigned4)shuffled(load<Bytes16>(pixel + 4 * i), load<Bytes16>(order + 4 * i));
    TABCONV_UNROLLED_FOR (int j = 0; j < 4; ++j, first += word_bytes)
      offsets[listed] = first, levels[listed] = fours[j], listed += (fours[j] != 0) & (i + j < count);
  }
  return listed;
}

// Appends one chunk of a stretch from item `next` on, and returns the number of the item after it.
template <bool kCodes>
uint32_t list_stretch(const Step& step, const ListShape shape, const Lists lists, const Stretch& stretch, Size chunk,
                      uint32_t next) {
  const Operand& in = step.inputs.data[0];
  const Size first = chunk * shape.chunk, width = smaller(shape.chunk, shape.words - first),
             length = stretch.end - stretch.begin;
  constexpr Size kHalves = kCodes ? 1 : kLevelsInAWord / 2;  // a word has so many times 16 bits
  const auto* input =
      static_cast<const uint16_t*>(in.data) + kHalves * (stretch.image * in.format.pixels * shape.words + first);
  const int32_t* pixels = shape.lines.data + stretch.begin;
  const uint8_t* order = kCodes ? nullptr : shape.order.data + kLevelsInAWord * first;
  Segment* segments = lists.segments + chunk * lists.places + stretch.first_place;
  const auto word_bytes = static_cast<uint32_t>(shape.word_bytes);
  const auto row_bytes = static_cast<uint16_t>(shape.row_blocks * kOutputBlock);
  uint32_t energy = 0;
  for (Size x = 0; x < length; ++x) {
    const auto base = static_cast<uint32_t>(x * shape.chunk) * word_bytes;
    segments[x] = {next, 0, energy, base};
    if (pixels[x] < 0) continue;
    const uint16_t* pixel = input + kHalves * pixels[x] * shape.words;
    if constexpr (kCodes) {
      next = list_codes(pixel, width, base, word_bytes, row_bytes, lists.offsets + next) - lists.offsets;
      continue;
    }
    if constexpr (kLevelsInAWord == 4) {  // the workspace has room for the rest of a vector
      const auto* bytes = reinterpret_cast<const uint8_t*>(pixel);
      next += list_fours(bytes, order, width, base, word_bytes, lists.offsets + next, lists.levels + next);
      continue;
    }
    Unsigned4 energies = {};
    Unsigned8 bases = Unsigned8{} + base;
    each_eight(pixel, width, [&](Bytes16 bytes, Size i) TABCONV_INLINE {
      bytes = shuffled(bytes, load<Bytes16>(order + 2 * i)), energies += squares(bytes);
      const Squeezed kept(bytes);
      store(lists.offsets + next, wide(kept.doubled_indices * row_bytes) + bases);
      store(lists.levels + next, kept.words | kept.words << 16);
      next += kept.count, bases += 8 * word_bytes;
    });
    energy += energies[0] + energies[1] + energies[2] + energies[3];
  }
  for (Size x = 0; x < length; ++x) {
    const bool last = x + shape.span >= length;
    segments[x].count = (last ? next : segments[x + shape.span].begin) - segments[x].begin;
    segments[x].energy = (last ? energy : segments[x + shape.span].energy) - segments[x].energy;
  }
  return next;
}

// Calls visit(image, p, source) for one tap of each of the range's positions.
template <typename Visit>
TABCONV_INLINE inline void each_source(const Step& step, Range range, Size tap, Visit visit) {
  for (Size p = 0, image = range.begin / step.positions, position = range.begin % step.positions;
       p < range.end - range.begin; ++p) {
    visit(image, p, step.sources.data[position * step.taps + tap]);
    if (++position == step.positions) position = 0, ++image;
  }
}

// Returns their number. `stretch_of` [taps, positions] says which one each segment is in.
Size find_stretches(const Step& step, const ListShape& shape, Range range, Stretch* stretches, uint32_t* stretch_of) {
  Size found = 0;
  for (Size tap = 0; tap < step.taps; ++tap) {
    Size at = 0;  // the next line is most often the one that was found after the last
    each_source(step, range, tap, [&](Size image, Size, Size source) {
      const auto holds = [&](const Stretch& x) {
        return x.image == image && source >= x.line_start && source < x.line_start + shape.line;
      };
      Size tried = 0;
      for (; tried < found && !holds(stretches[at]); ++tried) at = at + 1 < found ? at + 1 : 0;
      if (tried == found) stretches[at = found++] = {image, source / shape.line * shape.line, source, source, 0};
      Stretch& x = stretches[at];
      const Size end = smaller(source + shape.span, x.line_start + shape.line);
      x.begin = smaller(x.begin, source), x.end = end > x.end ? end : x.end, *stretch_of++ = static_cast<uint32_t>(at);
    });
  }
  return found;
}

const Lists& lists_for(const Step& step, const ListShape& shape, Range range) {
  thread_local Lists lists;
  if (lists.tile.is(step, range)) return lists;
  const Size segments = step.taps * (range.end - range.begin);
  auto* stretches = reinterpret_cast<Stretch*>(scratch(Scratch::kStretches, segments * (sizeof(Stretch) + 4)));
  auto* place_of = reinterpret_cast<uint32_t*>(stretches + segments);
  const Size count = find_stretches(step, shape, range, stretches, place_of);
  Size places = 0;
  for (Stretch* x = stretches; x < stretches + count; ++x) x->first_place = places, places += x->end - x->begin;
  for (Size tap = 0, i = 0; tap < step.taps; ++tap)
    each_source(step, range, tap, [&](Size, Size, Size source) {
      const Stretch& x = stretches[place_of[i]];
      place_of[i++] = static_cast<uint32_t>(x.first_place + source - x.begin);
    });

  const Size items = places * shape.chunks * shape.chunk;
  auto* memory =
      reinterpret_cast<uint32_t*>(scratch(Scratch::kLists, 8 * items + shape.chunks * places * sizeof(Segment)));
  lists = {{step.serial, range}, places, place_of, reinterpret_cast<Segment*>(memory + 2 * items), memory,
           memory + items};
  uint32_t next = 0;
  for (Size chunk = 0; chunk < shape.chunks; ++chunk)
    for (Size i = 0; i < count; ++i)
      next = (shape.k ? list_stretch<true> : list_stretch<false>)(step, shape, lists, stretches[i], chunk, next);
  return lists;
}

}  // namespace
}  // namespace tabconv
