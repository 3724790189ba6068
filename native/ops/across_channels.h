// Combine the channels of each pixel: into one, or for a softmax into as many.
#pragma once

#include "operation.h"

namespace tabconv {

struct AcrossChannels {
  static constexpr const char* kName = "across_channels";
  // An unbiased mean is divided by one less than the count, as for a variance.
  enum Reduction { kSum, kMean, kUnbiasedMean, kMax, kSoftmax, kLogSoftmax } kind;

  Size outputs_for(Size channels) const { return kind >= kSoftmax ? channels : 1; }
};

namespace {
#ifdef TABCONV_KERNELS

struct AcrossChannelsKernel : AcrossChannels {
  Work check(const Step& step) const {
    const Format& in = require_input(step, Kind::kFloats);
    require(in.pixels == step.positions && step.outputs == outputs_for(in.channels), "the outputs do not match");
    Work work = by_blocks(step, 16 * in.channels);
    return work.parts = 1, work;  // every block needs the whole row's sum
  }

  void run(const Step& step, Range range, Size) const {
    alignas(64) float values[kTile][kOutputBlock];
    float peaks[kTile], totals[kTile];
    const Size channels = step.inputs.data[0].format.channels, count = range.end - range.begin;
    const float* rows = static_cast<const float*>(step.inputs.data[0].data) + range.begin * channels;
    for (Size p = 0; p < count; ++p) {
      peaks[p] = kind >= kMax ? peak(rows + p * channels, channels) : 0;
      totals[p] = kind == kMax ? peaks[p] : total(rows + p * channels, channels, peaks[p]);
    }
    for (Size first = 0; first < step.outputs; first += kOutputBlock) {
      const Size width = smaller(kOutputBlock, step.outputs - first);
      std::memset(values, 0, count * sizeof values[0]);
      for (Size p = 0; p < count; ++p)
        if (kind < kSoftmax) values[p][0] = totals[p];
        else
          for (int j = 0; j * kFloats < width; ++j) {
            const Floats x = load_within(rows + p * channels + first, j, width) - peaks[p];
            store(values[p] + j * kFloats, kind == kSoftmax ? exponential(x) / totals[p] : x - totals[p]);
          }
      finish(step, range, first / kOutputBlock, values);
    }
  }

  static float peak(const float* row, Size channels) {
    float peak = row[0];
    for (Size i = 1; i < channels; ++i) peak = row[i] > peak || row[i] != row[i] ? row[i] : peak;
    return peak;
  }

  // In doubles, since a row may be a whole image.
  float total(const float* row, Size channels, float peak) const {
    double sum = 0;
    for (Size first = 0; first < channels; first += kFloats) {
      Floats x = load_within(row + first, 0, channels - first);
      if (kind >= kSoftmax) x = exponential(x - peak);
      for (int lane = 0; lane < kFloats && first + lane < channels; ++lane) sum += x[lane];
    }
    if (kind == kMean || kind == kUnbiasedMean) sum /= channels - (kind == kUnbiasedMean);
    return kind == kLogSoftmax ? __builtin_logf(float(sum)) : float(sum);
  }
};

TABCONV_REGISTER_KERNEL(AcrossChannels);

#else

Tensor across_channels(const Site& site, const Tensor& x) {
  const AcrossChannels across{site.attributes.choice("kind", AcrossChannels::kLogSoftmax)};
  Shape shape = x.shape;
  shape[0] = across.outputs_for(shape[0]);
  return {site.builder.step(across, {x.value}, x.value->pixels, shape[0]).output, shape};
}

TABCONV_REGISTER(Rule, "across_channels", across_channels);

#endif
}  // namespace
}  // namespace tabconv
