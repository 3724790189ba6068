// Compiled for AVX-512 F, BW and VL.
#define TABCONV_TARGET kAvx512Target
#define TABCONV_VECTOR_BYTES 64
#include "isa/kernel_set.h"

const tabconv::Kernels tabconv::kAvx512 = kernel_set("avx512");
