// An activation function, in the epilogue of a step. kernels/activations.h has the functions.
#pragma once
#ifndef TABCONV_KERNELS

#include "graph/rules.h"

namespace tabconv {
namespace {

Tensor activate(const Site& site, const Tensor& x) {
  const auto kind = site.attributes.choice("kind", Activation::kHardSwish);
  float low = site.attributes.real("low"), high = site.attributes.real("high");
  Draft* draft = x.value->open_step(x.last_use);
  if (draft && kind == Activation::kClamp && draft->step.activation == kind) {
    const auto clamped = [=](float bound) { return std::min(std::max(bound, low), high); };
    low = clamped(draft->step.low), high = clamped(draft->step.high);
  } else {
    draft = site.builder.linear_step(x.value, x.last_use);
  }
  draft->step.activation = kind, draft->step.low = low, draft->step.high = high;
  return {draft->output, x.shape};
}

TABCONV_REGISTER(Rule, "activate", activate);

}  // namespace
}  // namespace tabconv

#endif
