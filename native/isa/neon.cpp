// For 64-bit Arm, where NEON is always there.
#define TABCONV_TARGET kNeonTarget
#define TABCONV_VECTOR_BYTES 16
#define TABCONV_NEON
#include "isa/kernel_set.h"

const tabconv::Kernels tabconv::kNeon = kernel_set("neon");
