// Compiled for WebAssembly twice: with plain SIMD, and with relaxed SIMD, which has products of bytes.
#ifdef __wasm_relaxed_simd__
#define TABCONV_TARGET kWasmRelaxedTarget
#else
#define TABCONV_TARGET kWasmTarget
#endif
#define TABCONV_VECTOR_BYTES 16
#include "isa/kernel_set.h"

const tabconv::Kernels tabconv::kWasm = kernel_set(kTarget.name);
