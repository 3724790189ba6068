// A dense int8 convolution and the max pool after it, as in a network's stem. The sums are pooled while they are in
// the cache, and only those that win go through the epilogue, which must therefore not fall anywhere.
#pragma once

#include "operation.h"
#include "ops/dense_int8.h"

namespace tabconv {

struct PooledInt8 : DenseInt8 {
  static constexpr const char* kName = "pooled_int8";
  Span<const int32_t> windows;  // [positions, window]: the convolution's positions that each one pools, or -1
};

namespace {
#ifdef TABCONV_KERNELS

struct PooledInt8Kernel : PooledInt8 {
  static Step convolution(Step step) { return step.positions = step.sources.size / step.taps, step; }

  Work check(const Step& step) const {
    const Step inner = convolution(step);
    const Work work = DenseInt8Kernel{*this}.check(inner);
    require(inner.positions > 0 && windows.size % step.positions == 0 && all_within(windows, -1, inner.positions),
            "a window is outside the image");
    return {step.positions, work.parts, kTile, work.cost * blocks_of(inner.positions, step.positions)};
  }

  void run(const Step& step, Range range, Size block) const {
    const Step inner = convolution(step);
    const Size window = windows.size / step.positions;
    const auto each_read = [&](auto visit, auto done) TABCONV_INLINE {
      for (Size p = 0, image = range.begin / step.positions, position = range.begin % step.positions;
           p < range.end - range.begin; ++p) {
        for (const int32_t *read = windows.data + position * window, *end = read + window; read < end; ++read)
          if (*read >= 0) visit(image * inner.positions + *read);
        done(p);
        if (++position == step.positions) position = 0, ++image;
      }
    };
    Range wanted{INT64_MAX, 0};
    each_read([&](Size row) { wanted = {smaller(wanted.begin, row), row < wanted.end ? wanted.end : row + 1}; },
              [](Size) {});
    const Ring ring = sums_for(inner, {smaller(wanted.begin, wanted.end), wanted.end}, block);

    alignas(64) float values[kTile][kOutputBlock];
    Ints top[kBlockVectors];
    TABCONV_UNROLLED_FOR (Ints& vector : top) vector = Ints{} + INT32_MIN;
    each_read(
        [&](Size row) TABCONV_INLINE {
          TABCONV_UNROLLED_FOR (int j = 0; j < kBlockVectors; ++j)
            top[j] = larger(top[j], load<Ints>(ring.rows[row & (ring.size - 1)] + j * kFloats));
        },
        [&](Size p) TABCONV_INLINE {
          TABCONV_UNROLLED_FOR (int j = 0; j < kBlockVectors; ++j)
            store(values[p] + j * kFloats, top[j]), top[j] = Ints{} + INT32_MIN;
        });
    finish<Ints>(step, range, block, values);
  }

  // The convolution's latest sums. Neighbouring tiles share some, and a thread most often does them in a row.
  struct Ring {
    Size serial, block, size;  // the size is a power of two
    Range held;
    BlockRows rows;
  };

  Ring sums_for(const Step& step, Range wanted, Size block) const {
    thread_local Ring ring;
    const bool goes_on = ring.serial == step.serial && ring.block == block && wanted.end - wanted.begin <= ring.size &&
                         wanted.begin >= ring.held.begin && wanted.begin <= ring.held.end;
    if (!goes_on) {
      ring = {step.serial, block, kTile, {wanted.begin, wanted.begin}, nullptr};
      while (ring.size < wanted.end - wanted.begin) ring.size *= 2;
      ring.rows = reinterpret_cast<BlockRows>(scratch(Scratch::kTotals, ring.size * sizeof *ring.rows));
    }
    const DenseInt8Kernel dense{*this};
    dense.with_sums([&](auto sum) {
      for (Size& row = ring.held.end; row < wanted.end;) {
        const Range next{row, smaller(wanted.end, rounded_up(row + 1, kTile))};
        Products products = dense.products_of(step, next, block);
        sum(products, Range{0, next.end - row}, ring.rows + (row & (ring.size - 1)));
        row = next.end;
      }
    });
    ring.held.begin = wanted.begin;
    return ring;
  }
};

TABCONV_REGISTER_KERNEL(PooledInt8);

#else

constexpr Size kMostHeld = 1 << 16;  // far more than any cache holds

// The step that writes `x` takes the pool in, if it can. Null otherwise.
Value* pooled_in_place(Builder& builder, const Tensor& x, const Sources& sources) {
  Draft* draft = x.value->open_step(x.last_use);
  if (!(draft && draft->label.operation == DenseInt8::kName && draft->keeps_order())) return nullptr;
  if (draft->parameters<DenseInt8>().first_channels.size) return nullptr;
  const Size held = 2 * std::max<Size>(sources.reach(kTile), kTile);  // the sums in a thread's ring
  if (held > kMostHeld) return nullptr;
  builder.need_scratch(Scratch::kTotals, 4 * kOutputBlock * held);
  builder.set_operation(*draft, PooledInt8{draft->parameters<DenseInt8>(), {}});
  builder.tables.add(sources, draft->parameters<PooledInt8>().windows);
  draft->step.positions = sources.positions;
  draft->output = builder.value(sources.positions, x.shape[0]), draft->output->writer = draft,
  x.value->writer = nullptr;
  return draft->output;
}

#endif
}  // namespace
}  // namespace tabconv
