// The portable path: whatever the compiler's baseline for this processor offers.
#define TABCONV_TARGET kGenericTarget
#define TABCONV_VECTOR_BYTES 16
#include "isa/kernel_set.h"

const tabconv::Kernels tabconv::kGeneric = kernel_set("generic");
