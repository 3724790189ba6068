// All kernels at the vector width of the including file. A new operation is a file in ops/ and its name here.
#pragma once

#include "kernels/hashing.h"
#include "kernels/tabulate.h"
#include "kernels/wide.h"
#include "ops/blend.h"
#include "ops/concatenate.h"
#include "ops/copy.h"
#include "ops/dense.h"
#include "ops/dense_int8.h"
#include "ops/depthwise.h"
#include "ops/lookup_bytes.h"
#include "ops/lookup_float.h"
#include "ops/lookup_sparse.h"
#include "ops/max_pool.h"
#include "ops/multiply.h"
#include "ops/pooled_int8.h"
#include "ops/sparse_int8.h"

namespace tabconv {
namespace {

template <typename T>
constexpr Operation operation() {
  return {T::kName, T::check, T::run};
}

constexpr Operation kOperations[] = {
    operation<Blend>(),        operation<Concatenate>(), operation<Copy>(),        operation<Dense>(),
    operation<DenseInt8>(),    operation<Depthwise>(),   operation<LookupBytes>(), operation<LookupFloat>(),
    operation<LookupSparse>(), operation<MaxPool>(),     operation<Multiply>(),    operation<PooledInt8>(),
    operation<SparseInt8>(),
};

constexpr Kernels kernel_set(const char* name) {
  return {name, nearest_narrow, nearest_wide, grid, signs, descend, tabulate, {kOperations, sizeof kOperations / sizeof *kOperations}};
}

}  // namespace
}  // namespace tabconv
