// Compiled for Armv8.2 with the dot product.
#define TABCONV_TARGET kNeonDotTarget
#define TABCONV_VECTOR_BYTES 16
#define TABCONV_NEON
#include "isa/kernel_set.h"

const tabconv::Kernels tabconv::kNeonDot = kernel_set("neon_dot");
