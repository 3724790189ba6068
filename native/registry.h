// Every operation in ops/. A file there needs no mention elsewhere: CMake lists them all in all_ops.h.
//
// A file begins with the struct of the operation's parameters, say Dense, and then has up to two halves. The one under
// TABCONV_KERNELS is compiled for each instruction set, and registers DenseKernel, which derives from that struct and
// has `check` and `run`. The other is compiled once, packs weights, and registers a Rule.
//
// The list is a constant, since code that ran at start-up might use instructions that the processor lacks.
#pragma once

#include <utility>

#include "runtime/step.h"

namespace tabconv {
namespace {

constexpr int kFirstPlace = __COUNTER__ + 1;

template <typename Entry, int kPlace>
constexpr Entry kEntry{};

template <typename Parameters, typename Kernel>
Work check_with(const Step& step) {
  return Kernel{*static_cast<const Parameters*>(step.parameters)}.check(step);
}

template <typename Parameters, typename Kernel>
void run_with(const Step& step, Range rows, Size part) {
  Kernel{*static_cast<const Parameters*>(step.parameters)}.run(step, rows, part);
}

}  // namespace
}  // namespace tabconv

#define TABCONV_REGISTER(Entry, ...) \
  template <>                        \
  constexpr Entry kEntry<Entry, __COUNTER__ - kFirstPlace> = {__VA_ARGS__}
#define TABCONV_REGISTER_KERNEL(Name) \
  TABCONV_REGISTER(Operation, Name::kName, check_with<Name, Name##Kernel>, run_with<Name, Name##Kernel>)

#include "all_ops.h"

namespace tabconv {
namespace {

template <typename Entry, int... kPlaces>
constexpr Entry kEntries[sizeof...(kPlaces)] = {kEntry<Entry, kPlaces>...};

template <typename Entry, int... kPlaces>
constexpr Span<const Entry> entries_at(std::integer_sequence<int, kPlaces...>) {
  return {kEntries<Entry, kPlaces...>, sizeof...(kPlaces)};
}

template <typename Entry>
constexpr Span<const Entry> kRegistered =
    entries_at<Entry>(std::make_integer_sequence<int, __COUNTER__ - kFirstPlace>());

}  // namespace
}  // namespace tabconv
