cmake_minimum_required(VERSION 3.16)
project(order_gateway CXX)

find_package(Arma 0.2 REQUIRED)
add_executable(order_gateway main.cpp)
target_compile_features(order_gateway PRIVATE cxx_std_17)
target_link_libraries(order_gateway PRIVATE Arma::arma)
