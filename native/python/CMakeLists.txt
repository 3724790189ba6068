find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)

nanobind_add_module(_native NOMINSIZE module.cpp encoders.cpp graphs.cpp sessions.cpp targets.cpp)
set_target_properties(_native PROPERTIES UNITY_BUILD ON)
target_link_libraries(_native PRIVATE tabconv_core)
install(TARGETS _native LIBRARY DESTINATION tabconv_pl)

if(NOT TABCONV_RUNTIME_ONLY)  # the page of `tabconv show`, if `make web` has built it
  install(DIRECTORY ${PROJECT_SOURCE_DIR}/web/dist/ DESTINATION tabconv_pl/web OPTIONAL)
else()  # native/pyproject.toml can name only whole packages
  install(FILES ${PROJECT_SOURCE_DIR}/tabconv_pl/__init__.py ${PROJECT_SOURCE_DIR}/tabconv_pl/errors.py DESTINATION tabconv_pl)
endif()
