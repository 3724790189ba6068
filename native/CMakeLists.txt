# The core, which the Python module and the C library share.
find_package(Threads REQUIRED)
option(TABCONV_AVX512 "Build the AVX-512 kernels on x86" ON)

file(GLOB OPS CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} ops/*.h)
list(TRANSFORM OPS REPLACE ".+" "#include \"\\0\"\n")
list(JOIN OPS "" OPS)
file(GENERATE OUTPUT all_ops.h CONTENT "${OPS}")

file(GLOB PORTABLE CONFIGURE_DEPENDS runtime/*.cpp graph/*.cpp session/*.cpp)
set(KERNELS isa/generic.cpp)
add_library(tabconv_core STATIC ${PORTABLE} isa/dispatch.cpp)
# The compiler is asked what it builds for. CMAKE_SYSTEM_PROCESSOR is the kernel's or the host's word, or is not set.
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" TABCONV_X86_64)
check_cxx_symbol_exists(__aarch64__ "" TABCONV_AARCH64)
if(TABCONV_X86_64)
  list(APPEND KERNELS isa/avx2.cpp)
  target_compile_definitions(tabconv_core PRIVATE TABCONV_HAS_AVX2)
  set_source_files_properties(isa/avx2.cpp PROPERTIES COMPILE_OPTIONS "-mavx2;-mfma")
  if(TABCONV_AVX512)
    list(APPEND KERNELS isa/avx512.cpp isa/avx512_vnni.cpp)
    target_compile_definitions(tabconv_core PRIVATE TABCONV_HAS_AVX512)
    set(AVX512 -mavx512f -mavx512bw -mavx512vl -mfma)
    set_source_files_properties(isa/avx512.cpp PROPERTIES COMPILE_OPTIONS "${AVX512}")
    set_source_files_properties(isa/avx512_vnni.cpp PROPERTIES COMPILE_OPTIONS "${AVX512};-mavx512vnni")
  endif()
elseif(TABCONV_AARCH64)
  list(APPEND KERNELS isa/neon.cpp)
  target_compile_definitions(tabconv_core PRIVATE TABCONV_HAS_NEON)
endif()
message(STATUS "TabConv's kernels: ${KERNELS}")
target_sources(tabconv_core PRIVATE ${KERNELS})
set_source_files_properties(${KERNELS} PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)

# As one unit, the portable files compile much sooner.
set_target_properties(tabconv_core PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0 POSITION_INDEPENDENT_CODE ON
                      CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON)
target_include_directories(tabconv_core PUBLIC . ${CMAKE_CURRENT_BINARY_DIR})
target_compile_features(tabconv_core PUBLIC cxx_std_17)
# No fused multiply-add unless a kernel asks for it: that keeps every back end bit-identical to PyTorch.
target_compile_options(tabconv_core PUBLIC -ffp-contract=off -Wall -Wextra -Wno-psabi)
target_link_libraries(tabconv_core PUBLIC Threads::Threads ${CMAKE_DL_LIBS})

if(MINGW)
  target_link_options(tabconv_core PUBLIC -static)  # so that no DLL of the compiler's is needed
  if(TABCONV_X86_64 AND CMAKE_CXX_COMPILER_ID STREQUAL GNU)  # on Windows it does not align the stack for the wide vectors that it spills
    target_compile_options(tabconv_core PUBLIC -Wa,-muse-unaligned-vector-move)
  endif()
elseif(NOT APPLE)
  target_link_options(tabconv_core PUBLIC -Wl,-z,nodelete)  # the pool's threads outlive a dlclose
endif()
