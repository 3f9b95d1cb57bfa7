// Compiling a kernel once for each number of SH functions, so that its loops over them unroll.
#pragma once

#include <type_traits>

#include "sh.h"

namespace nr {

// Calls body(functions), with a compile-time constant. `functions` is a square number up to kMaxSh, or 0.
template <class Body> void with_functions(int functions, const Body &body) {
    if (functions == 0) body(std::integral_constant<int, 0>());
    else if (functions == 1) body(std::integral_constant<int, 1>());
    else if (functions == 4) body(std::integral_constant<int, 4>());
    else if (functions == 9) body(std::integral_constant<int, 9>());
    else if (functions == 16) body(std::integral_constant<int, 16>());
    else body(std::integral_constant<int, kMaxSh>());
}

} // namespace nr
