// The sum of the table rows that codes select, by the kernel that suits the table.
#pragma once
#ifndef TABCONV_KERNELS

#include "ops/lookup_by_pixel.h"
#include "ops/lookup_by_shuffle.h"
#include "ops/lookup_bytes.h"
#include "ops/lookup_float.h"
#include "ops/lookup_sparse.h"

namespace tabconv {
namespace {

// A layer whose encoder runs on its own gives its sources as a list.
Sweep sweep_of_lookup(const Site& site, const Tensor& x) {
  const auto given = site.attributes.optional<int32_t>("sources", {kAny, kAny});
  if (!given) return windowed(site, x);
  require(all_within(given, -1, x.value->pixels), "a source is outside the image");
  Axis axis(given.side(0), given.side(1), site.builder.budget);
  axis.pixels.assign(given.data, given.data + given.size);
  return {{x.shape[0], given.side(0)}, Sources({std::move(axis)})};
}

Tensor lookup(const Site& site, const Tensor& x) {
  const Sweep sweep = sweep_of_lookup(site, x);
  const bool free_zero = site.attributes.flag("free_zero");
  if (site.attributes.count("float_table")) return lookup_float(site, x, sweep, free_zero);
  const Table table(site.attributes, sweep.sources.taps, x.shape[0], x.value->k);
  site.builder.budget.spend(5. * table.taps * rounded_up(table.outputs, kOutputBlock));  // a code's rows; the floors
  if (free_zero && suits_shuffles(site, x, sweep, table)) return lookup_by_shuffle(site.builder, x, sweep, table);
  if (const auto parameters = free_zero ? by_pixel(site.builder.target, x, sweep, table) : std::nullopt)
    return lookup_by_pixel(site.builder, x, sweep, table, *parameters);
  return (free_zero ? lookup_sparse : lookup_bytes)(site.builder, x, sweep, table);
}

TABCONV_REGISTER(Rule, "lookup", lookup, 1, 1, Kind::kCodes);

}  // namespace
}  // namespace tabconv

#endif
