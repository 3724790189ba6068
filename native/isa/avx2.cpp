// Compiled for AVX2 and FMA.
#define TABCONV_TARGET kAvx2Target
#define TABCONV_VECTOR_BYTES 32
#include "isa/kernel_set.h"

const tabconv::Kernels tabconv::kAvx2 = kernel_set("avx2");
