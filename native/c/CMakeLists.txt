include(CMakePackageConfigHelpers)
include(GNUInstallDirs)

add_library(tabconv SHARED api.cpp)
add_library(tabconv::tabconv ALIAS tabconv)
set_target_properties(tabconv PROPERTIES VERSION ${PROJECT_VERSION} SOVERSION ${PROJECT_VERSION_MAJOR}
                      DEFINE_SYMBOL TABCONV_EXPORTS CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON)
target_include_directories(tabconv PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/native/include>
                                          $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
target_link_libraries(tabconv PRIVATE tabconv_core)

set(PACKAGE ${CMAKE_INSTALL_LIBDIR}/cmake/tabconv)
write_basic_package_version_file(tabconvConfigVersion.cmake COMPATIBILITY SameMajorVersion)
install(TARGETS tabconv EXPORT tabconv)
install(EXPORT tabconv FILE tabconvConfig.cmake NAMESPACE tabconv:: DESTINATION ${PACKAGE})
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/tabconvConfigVersion.cmake DESTINATION ${PACKAGE})
install(FILES ../include/tabconv.h TYPE INCLUDE)
