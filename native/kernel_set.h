// All kernels at the vector width of the including file.
#pragma once

#include "lookup.h"
#include "nearest.h"

namespace tabconv {
namespace {

constexpr Kernels kernel_set(const char* name) {
  return {name, nearest_narrow, nearest_wide, lookup_int8, lookup_float};
}

}  // namespace
}  // namespace tabconv
