cmake_minimum_required(VERSION 3.18)
project(nerfstudio_relight LANGUAGES NONE)

# Without a compiler the package still installs, and runs its torch twins after one warning.
include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
endif()
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(WARNING "Neither GCC nor Clang was found, so the CPU kernels are not built.")
  return()
endif()

# On Linux, GCC's OpenMP runtime is the one that torch has loaded. A second runtime aborts on macOS.
set(shares_torch_openmp OFF)
if(CMAKE_SYSTEM_NAME STREQUAL "Linux" AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  set(shares_torch_openmp ON)
endif()
option(NR_OPENMP "Use OpenMP's threads, where the compiler has them" ${shares_torch_openmp})
if(NR_OPENMP)
  find_package(OpenMP)
endif()
find_package(Threads REQUIRED)
file(GLOB sources CONFIGURE_DEPENDS nerfstudio_relight/cpu/*.cpp)

# One library for each instruction set; cpu/library.py picks one at run time.
function(add_kernels name)
  add_library(${name} MODULE ${sources})
  set_target_properties(${name} PROPERTIES PREFIX "libkernels_" SUFFIX ".so" CXX_VISIBILITY_PRESET hidden)
  target_compile_features(${name} PRIVATE cxx_std_17)
  target_include_directories(${name} PRIVATE nerfstudio_relight/include)
  target_compile_options(${name} PRIVATE -O3 -fno-math-errno -fno-trapping-math -fno-strict-aliasing
                                         -ffp-contract=fast -fopenmp-simd -Wall ${ARGN})
  if(CMAKE_CXX_COMPILER_ID MATCHES "Clang")
    # It warns of each `omp simd` loop that it does not vectorize, and of `mask & mask ? a : b`.
    target_compile_options(${name} PRIVATE -Wno-pass-failed -Wno-bitwise-conditional-parentheses)
  endif()
  target_link_libraries(${name} PRIVATE Threads::Threads $<TARGET_NAME_IF_EXISTS:OpenMP::OpenMP_CXX>)
  install(TARGETS ${name} DESTINATION nerfstudio_relight/cpu)
endfunction()

set(builds baseline) # SSE2 or NEON
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  list(APPEND builds avx2 avx512)
endif()
set(avx2_options -mavx2 -mfma -mtune=haswell)
set(avx512_options -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl -mavx512bw -mprefer-vector-width=512)

# `make install` sets this variable, since an editable install stays on its computer. A wheel has every build.
if("$ENV{NR_ONLY_THIS_PROCESSOR}" AND "avx2" IN_LIST builds)
  include(CheckCXXSourceRuns)
  set(has "__builtin_cpu_supports")
  check_cxx_source_runs("int main() { return !(${has}(\"avx2\") && ${has}(\"fma\")); }" runs_avx2)
  check_cxx_source_runs(
    "int main() { return !(${has}(\"avx512dq\") && ${has}(\"avx512vl\") && ${has}(\"avx512bw\")); }" runs_avx512)
  if(runs_avx512)
    set(builds avx512)
  elseif(runs_avx2)
    set(builds avx2)
  else()
    set(builds baseline)
  endif()
endif()

foreach(build IN LISTS builds)
  add_kernels(${build} ${${build}_options})
endforeach()
