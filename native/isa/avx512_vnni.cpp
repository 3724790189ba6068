// The same back end as avx512.cpp, compiled for processors that also have VNNI.
#define TABCONV_TARGET kAvx512VnniTarget
#define TABCONV_VECTOR_BYTES 64
#include "isa/kernel_set.h"

const tabconv::Kernels tabconv::kAvx512Vnni = kernel_set("avx512");
