// A sum, as the residual in the epilogue of a step. Its inputs are broadcast.
#pragma once
#ifndef TABCONV_KERNELS

#include "ops/expand.h"

namespace tabconv {
namespace {

// The step that writes `x`, if it can add `y` too.
Draft* taker_of(const Tensor& x, Value* y) {
  Draft *const draft = x.value->open_step(x.last_use && x.value != y), *const other = y->base()->writer;
  const bool is_ready = draft && !y->planar && (!other || other->index < draft->index);
  return is_ready && draft->is_linear() && !draft->residual ? draft : nullptr;
}

Tensor add(const Site& site, const Tensor&) {
  const auto [x, smaller] = larger_first(site);
  const Tensor y = expanded(site, smaller, x.shape);
  Value* residual = y.value;
  Draft* draft = taker_of(x, y.value);
  if (!draft && (draft = taker_of(y, x.value))) residual = x.value;
  if (!draft) {
    if (residual->planar) residual = site.builder.copy(residual);
    draft = site.builder.copy(x.value)->writer;
  }
  draft->residual = residual, ++residual->base()->readers;
  return {draft->output, x.shape};
}

TABCONV_REGISTER(Rule, "add", add, 2, 2);

}  // namespace
}  // namespace tabconv

#endif
