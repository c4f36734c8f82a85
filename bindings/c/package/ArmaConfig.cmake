# find_package(Arma) gives the targets Arma::arma, which is shared, and Arma::arma_static.
if(TARGET Arma::arma)
  return()
endif()
get_filename_component(_arma_prefix "${CMAKE_CURRENT_LIST_DIR}/../../.." ABSOLUTE)

add_library(Arma::arma SHARED IMPORTED)
set_target_properties(Arma::arma PROPERTIES
  IMPORTED_LOCATION "${_arma_prefix}/lib/libarma.so.1"
  IMPORTED_SONAME libarma.so.1
  INTERFACE_INCLUDE_DIRECTORIES "${_arma_prefix}/include")

add_library(Arma::arma_static STATIC IMPORTED)
set_target_properties(Arma::arma_static PROPERTIES
  IMPORTED_LOCATION "${_arma_prefix}/lib/libarma.a"
  INTERFACE_INCLUDE_DIRECTORIES "${_arma_prefix}/include"
  INTERFACE_LINK_LIBRARIES "pthread;dl;m")

unset(_arma_prefix)
