cmake_minimum_required(VERSION 3.18)
project(tabconv LANGUAGES NONE)

# Without a compiler the package still installs; it then runs, and says that it runs, on plain PyTorch.
include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  message(WARNING "No C++ compiler: installing without the native kernels.")
  return()
endif()
enable_language(CXX)
find_package(Python 3.11 COMPONENTS Interpreter Development.Module)
if(MSVC OR NOT Python_Development.Module_FOUND)
  message(WARNING "The native kernels need GCC or Clang and Python's headers: installing without them.")
  return()
endif()
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

nanobind_add_module(_native NOMINSIZE native/bindings.cpp native/dispatch.cpp native/pool.cpp native/program.cpp native/generic.cpp)
target_compile_features(_native PRIVATE cxx_std_17)
# No fused multiply-add unless a kernel asks for it: that keeps every back end bit-identical to PyTorch.
target_compile_options(_native PRIVATE -O3 -ffp-contract=off -Wall -Wextra)
target_link_libraries(_native PRIVATE Threads::Threads ${CMAKE_DL_LIBS})

if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64")
  target_sources(_native PRIVATE native/avx2.cpp native/avx512.cpp)
  target_compile_definitions(_native PRIVATE TABCONV_X86)
  set_source_files_properties(native/avx2.cpp PROPERTIES COMPILE_OPTIONS "-mavx2;-mfma")
  set_source_files_properties(native/avx512.cpp PROPERTIES COMPILE_OPTIONS "-mavx512f;-mavx512bw;-mavx512vl;-mfma")
endif()

install(TARGETS _native LIBRARY DESTINATION tabconv_pl)
