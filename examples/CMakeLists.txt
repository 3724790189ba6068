# Builds with the library, or on its own against an installed one.
cmake_minimum_required(VERSION 3.18)
project(classify C)

if(NOT TARGET tabconv::tabconv)
  find_package(tabconv REQUIRED)
endif()
add_executable(classify classify.c)
target_compile_features(classify PRIVATE c_std_99)
target_link_libraries(classify PRIVATE tabconv::tabconv)
