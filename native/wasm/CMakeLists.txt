# The C API as four WebAssembly modules, of which web/src/core.ts loads one: plain or relaxed SIMD, with or without
# threads. Objects that are compiled for threads also link without them, so each source is compiled once.
target_compile_options(tabconv_core PUBLIC -msimd128 -fwasm-exceptions -pthread)
target_sources(tabconv_core PRIVATE ../c/api.cpp)
target_include_directories(tabconv_core PRIVATE ../include)
set_target_properties(tabconv_core PROPERTIES POSITION_INDEPENDENT_CODE OFF)

set(FUNCTIONS open_memory describe example output_shapes run scale_and_crop error_message)
list(TRANSFORM FUNCTIONS PREPEND _tabconv_)
list(JOIN FUNCTIONS , FUNCTIONS)

foreach(SET wasm wasm_relaxed)
  add_library(${SET}_kernels OBJECT ../isa/wasm.cpp)
  target_link_libraries(${SET}_kernels PRIVATE tabconv_core)
  foreach(MODULE ${SET} ${SET}_threads)
    add_executable(${MODULE} $<TARGET_OBJECTS:${SET}_kernels>)
    set_target_properties(${MODULE} PROPERTIES LINKER_LANGUAGE CXX RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/modules)
    target_link_libraries(${MODULE} PRIVATE tabconv_core)
    # The Binaryen of conda-forge's Emscripten fails above -O1. Code for Node would trouble bundlers, and is not needed.
    target_link_options(${MODULE} PRIVATE -O1 -fwasm-exceptions --no-entry -sEXPORT_ES6 -sENVIRONMENT=web,worker
      -sFILESYSTEM=0 -sASSERTIONS=0 -sDYNAMIC_EXECUTION=0 -sALLOW_MEMORY_GROWTH -sSTACK_SIZE=1MB
      -sEXPORTED_FUNCTIONS=_malloc,_free,${FUNCTIONS})
  endforeach()
  target_link_options(${SET} PRIVATE -sEXPORTED_RUNTIME_METHODS=wasmMemory,UTF8ToString)
  target_link_options(${SET}_threads PRIVATE -pthread -Wno-pthreads-mem-growth -sPTHREAD_POOL_SIZE=Module.workers
    -sEXPORTED_RUNTIME_METHODS=wasmMemory,UTF8ToString,PThread)
endforeach()
target_compile_options(wasm_relaxed_kernels PRIVATE -mrelaxed-simd)
