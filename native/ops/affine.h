// Each channel times its scale, plus its bias. Either may be absent, or have one number for all.
#pragma once
#ifndef TABCONV_KERNELS

#include "graph/rules.h"

namespace tabconv {
namespace {

Tensor affine(const Site& site, const Tensor& x) {
  const auto scale = site.attributes.optional<float>("scale", {kAny}),
             bias = site.attributes.optional<float>("bias", {kAny});
  const Size channels = x.shape[0];
  for (const Size size : {scale.size, bias.size})
    require(size <= 1 || size == channels, "its scale or bias does not fit its input");
  site.builder.budget.spend(channels);
  Draft* draft = x.value->open_step(x.last_use);
  if (!(draft && draft->is_linear() && !draft->residual)) draft = site.builder.copy(x.value)->writer;
  const bool first = draft->scale.empty();
  draft->scale.resize(rounded_up(channels, kOutputBlock)), draft->bias.resize(draft->scale.size());
  for (Size i = 0; i < channels; ++i) {
    const float factor = scale ? scale[i % scale.size] : 1, term = bias ? bias[i % bias.size] : 0;
    draft->scale[i] = first ? factor : draft->scale[i] * factor;
    draft->bias[i] = first ? term : draft->bias[i] * factor + term;
  }
  return {draft->output, x.shape};
}

TABCONV_REGISTER(Rule, "affine", affine);

}  // namespace
}  // namespace tabconv

#endif
