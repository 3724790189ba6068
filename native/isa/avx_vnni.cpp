// Compiled for AVX2, FMA and AVX-VNNI.
#define TABCONV_TARGET kAvxVnniTarget
#define TABCONV_VECTOR_BYTES 32
#include "isa/kernel_set.h"

const tabconv::Kernels tabconv::kAvxVnni = kernel_set("avx_vnni");
