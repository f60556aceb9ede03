# What `cmake --install` copies, and the Debian package that `cpack` makes of it.

# The program in the build folder falls back on the checkout's recipes. This one differs in that alone: its own
# shipped.cpp takes the place of the library's, so that it holds no path of the checkout.
add_executable(spantrain_installed config/shipped.cpp)
spantrain_source_options(spantrain_installed)
target_link_libraries(spantrain_installed PRIVATE spantrain_main spantrain_cuda)
target_compile_definitions(spantrain_installed PRIVATE
  SPANTRAIN_INSTALLED_RECIPES="${spantrain_installed_recipes}" SPANTRAIN_SOURCE_RECIPES="")
set_target_properties(spantrain_installed PROPERTIES
  OUTPUT_NAME spantrain RUNTIME_OUTPUT_DIRECTORY to-install INSTALL_RPATH_USE_LINK_PATH ON
  UNITY_BUILD OFF EXPORT_COMPILE_COMMANDS OFF)
add_dependencies(spantrain spantrain_installed)

install(TARGETS spantrain_installed)
install(DIRECTORY recipes slurm DESTINATION ${CMAKE_INSTALL_DATADIR}/spantrain)
install(DIRECTORY docs DESTINATION ${CMAKE_INSTALL_DOCDIR})
install(FILES README.md CONTRIBUTING.md LICENSE DESTINATION ${CMAKE_INSTALL_DOCDIR})

# dpkg-shlibdeps finds the libraries. The packages of text are the last section of packages.txt.
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS packages.txt)
file(READ packages.txt text_packages)
string(REGEX REPLACE ".*#[^\n]*\n" "" text_packages "${text_packages}")
string(STRIP "${text_packages}" text_packages)
string(REPLACE "\n" ", " CPACK_DEBIAN_PACKAGE_DEPENDS "${text_packages}")
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_RECOMMENDS openmpi-bin)
set(CPACK_DEBIAN_PACKAGE_SECTION science)
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)

set(CPACK_GENERATOR DEB)
set(CPACK_PACKAGE_CONTACT "The spantrain authors")
set(CPACK_PACKAGE_DESCRIPTION_SUMMARY "Trainer that gives language models Superlinear attention")
set(CPACK_PACKAGE_DESCRIPTION "Trains and fine-tunes transformers and Mamba-2 hybrids on long contexts,
scores them on RULER's tasks, and exports folders that transformers loads.")
set(CPACK_RESOURCE_FILE_LICENSE ${PROJECT_SOURCE_DIR}/LICENSE)
set(CPACK_STRIP_FILES ON)
# Whatever the builder's umask, every user must be able to read what is installed.
set(CPACK_INSTALL_DEFAULT_DIRECTORY_PERMISSIONS
  OWNER_READ OWNER_WRITE OWNER_EXECUTE GROUP_READ GROUP_EXECUTE WORLD_READ WORLD_EXECUTE)
include(CPack)
