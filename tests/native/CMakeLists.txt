# tests/native/test_native_build.py builds and runs these.
add_executable(check_kernels check_kernels.cpp)
target_link_libraries(check_kernels PRIVATE tabconv_core)
if(TABCONV_X86_64 AND NOT TABCONV_AVX512)
  # Where the processor lacks their instructions, the compiler builds those kernels from narrower instructions.
  set(WIDE avx512.cpp avx512_vnni.cpp avx_vnni.cpp)
  list(TRANSFORM WIDE PREPEND ${PROJECT_SOURCE_DIR}/native/isa/)
  set_source_files_properties(${WIDE} PROPERTIES COMPILE_OPTIONS -march=native)
  target_sources(check_kernels PRIVATE ${WIDE})
  target_compile_definitions(check_kernels PRIVATE WITH_WIDE_KERNELS)
endif()

if(CMAKE_CXX_FLAGS MATCHES "fuzzer-no-link")
  add_executable(fuzz_file fuzz_file.cpp ${PROJECT_SOURCE_DIR}/native/c/api.cpp)
  set_target_properties(fuzz_file PROPERTIES UNITY_BUILD ON)
  target_include_directories(fuzz_file PRIVATE ${PROJECT_SOURCE_DIR}/native/include)
  target_link_libraries(fuzz_file PRIVATE tabconv_core -fsanitize=fuzzer)
endif()

add_executable(check_api check_api.c)
target_link_libraries(check_api PRIVATE tabconv::tabconv)
