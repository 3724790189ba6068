// All kernels at the vector width of the including file.
#pragma once
#define TABCONV_KERNELS

#include "kernels/hashing.h"
#include "kernels/tabulate.h"
#include "kernels/wide.h"
#include "registry.h"

namespace tabconv {
namespace {

constexpr Kernels kernel_set(const char* name) {
  return {name, kTarget, nearest_narrow, nearest_wide, grid, signs, descend, tabulate, kRegistered<Operation>};
}

}  // namespace
}  // namespace tabconv
