// A function of each value that is too rare for a place in every step's epilogue.
#pragma once

#include "operation.h"

namespace tabconv {

struct Function {
  static constexpr const char* kName = "function";
  enum Curve { kPrelu, kElu, kTanh, kGelu, kGeluByTanh, kExp, kLog, kAbs, kReciprocal, kSqrt, kPower } kind;
  Span<const float> parameters;  // a slope, ELU's alpha or an exponent for each channel, padded to whole blocks
};

namespace {
#ifdef TABCONV_KERNELS

struct FunctionKernel : Function {
  Work check(const Step& step) const {
    require(parameters.size == rounded_up(step.outputs, kOutputBlock), "the parameters do not match the channels");
    require(kind != kPrelu, "PReLU belongs to the epilogue");
    return check_channelwise(step, 0);
  }

  void run(const Step& step, Range range, Size block) const {
    Tile tile(step, range, block);
    const auto apply = [&](auto function) TABCONV_INLINE {
      tile.reduce(1, 0, [&](Floats, Floats x, Size, Size, int j) {
        return function(x, load<Floats>(parameters.data + tile.first + j * kFloats));
      });
    };
    const auto by_lane = [&](auto function) {
      apply([&](Floats x, Floats a) {
        for (int lane = 0; lane < kFloats; ++lane) x[lane] = function(x[lane], a[lane]);
        return x;
      });
    };
    switch (kind) {
      case kPrelu: break;
      case kElu: apply([](Floats x, Floats alpha) { return x > 0 ? x : alpha * (exponential(x) - 1); }); break;
      case kTanh: apply([](Floats x, Floats) { return tanh(x); }); break;
      case kGelu: apply([](Floats x, Floats) { return x * normal_below(x); }); break;
      case kGeluByTanh:
        apply([](Floats x, Floats) { return x / (1 + exponential(-1.59576912f * x * (1 + 0.044715f * x * x))); });
        break;
      case kExp: by_lane([](float x, float) { return __builtin_expf(x); }); break;
      case kLog: by_lane([](float x, float) { return __builtin_logf(x); }); break;
      case kAbs: apply([](Floats x, Floats) { return absolute(x); }); break;
      case kReciprocal: apply([](Floats x, Floats) { return 1 / x; }); break;
      case kSqrt: by_lane([](float x, float) { return __builtin_sqrtf(x); }); break;
      case kPower: by_lane([](float x, float exponent) { return __builtin_powf(x, exponent); }); break;
    }
    finish(step, range, block, tile.values);
  }

  static Floats absolute(Floats x) { return x < 0 ? -x : x; }

  // Near zero the quotient would lose its digits, so Taylor's series takes over.
  static Floats tanh(Floats x) {
    const Floats s = x * x, series = x * (1 + s * (-1.f / 3 + s * (2.f / 15 + s * (-17.f / 315 + s * (62.f / 2835)))));
    return s < 0.09f ? series : 1 - 2 / (exponential(2 * x) + 1);
  }

  // The standard normal distribution, by formula 26.2.17 of Abramowitz and Stegun. Its error is below 1e-7.
  static Floats normal_below(Floats x) {
    const Floats t = 1 / (1 + 0.2316419f * absolute(x));
    const Floats series =
        t * (0.31938153f + t * (-0.356563782f + t * (1.781477937f + t * (-1.821255978f + t * 1.330274429f))));
    const Floats tail = x * x > 100 ? Floats{} : 0.39894228f * exponential(-0.5f * x * x) * series;
    return x < 0 ? tail : 1 - tail;
  }
};

TABCONV_REGISTER_KERNEL(Function);

#else

Tensor function(const Site& site, const Tensor& x) {
  Builder& builder = site.builder;
  const auto given = site.attributes.optional<float>("parameters", {kAny});
  const Size channels = x.shape[0];
  require(given.size <= 1 || given.size == channels, "its parameters do not fit its input");
  builder.budget.spend(4. * channels);
  std::vector<float> parameters(rounded_up(channels, kOutputBlock));
  for (Size i = 0; given && i < channels; ++i) parameters[i] = given[i % given.size];
  const Function function{site.attributes.choice("kind", Function::kPower), builder.keep(std::move(parameters))};
  if (function.kind == Function::kPrelu) {
    Draft* draft = builder.linear_step(x.value, x.last_use);
    draft->step.activation = Activation::kLeaky, draft->step.slopes = function.parameters;
    return {draft->output, x.shape};
  }
  return {builder.step(function, x.value, own_pixels(x.value->pixels), channels).output, x.shape};
}

TABCONV_REGISTER(Rule, "function", function);

#endif
}  // namespace
}  // namespace tabconv
