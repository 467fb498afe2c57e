# Builds one of the folders here as a message package. build-messages copies this file into each.
cmake_minimum_required(VERSION 3.21)
get_filename_component(name ${CMAKE_CURRENT_SOURCE_DIR} NAME)
project(${name})
find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(geometry_msgs REQUIRED)
find_package(service_msgs REQUIRED)
# The wheels' exported targets name include folders of the machine that built them.
get_directory_property(imported IMPORTED_TARGETS)
list(FILTER imported INCLUDE REGEX "__rosidl_generator_py$")
foreach(t ${imported})
  set_target_properties(${t} PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "")
endforeach()
# Python needs only the C type support, and the C++ one takes half of the time.
list(FILTER AMENT_EXTENSIONS_rosidl_generate_idl_interfaces EXCLUDE REGEX "_cpp:")
file(GLOB types RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} msg/*.msg srv/*.srv)
rosidl_generate_interfaces(${PROJECT_NAME} ${types} DEPENDENCIES geometry_msgs std_msgs)
ament_package()
