// All kernels at the vector width of the including file.
#pragma once

#include "grid.h"
#include "hashing.h"
#include "nearest.h"
#include "step.h"
#include "wide.h"

namespace tabconv {
namespace {

constexpr Kernels kernel_set(const char* name) {
  return {name, nearest_narrow, nearest_wide, grid, signs, descend, run_step};
}

}  // namespace
}  // namespace tabconv
