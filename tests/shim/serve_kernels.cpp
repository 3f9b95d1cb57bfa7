// Runs kernels for tests/support/emulated.py, which writes to stdin and reads stdout. Every number has 8 bytes.
//   request: the function's number, the count of buffers, the count of arguments;
//            for each buffer, its size and its bytes; for each argument, an Argument
//   reply:   the function's result, and then each buffer's bytes
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <type_traits>
#include <vector>

std::vector<std::vector<char>> buffers;

struct Argument {
    int64_t buffer; // negative for a number or a null pointer
    union {
        int64_t integer; // for a pointer, its offset in the buffer
        double real;
    };

    template <class T> T as() const {
        if constexpr (std::is_pointer_v<T>) return buffer < 0 ? nullptr : buffers[buffer].data() + integer;
        else if constexpr (std::is_floating_point_v<T>) return T(real);
        else return T(integer);
    }
};

#include "functions.h"

// Ends the program when the tests close the pipe.
template <class T> void receive(T *to, size_t count) {
    if (std::fread(to, sizeof(T), count, stdin) != count) std::exit(0);
}

int64_t receive_number() {
    int64_t number;
    receive(&number, 1);
    return number;
}

int main() {
    for (;;) {
        const int64_t function = receive_number();
        buffers.assign(receive_number(), {});
        std::vector<Argument> arguments(receive_number());
        for (std::vector<char> &buffer : buffers) {
            buffer.resize(receive_number());
            receive(buffer.data(), buffer.size());
        }
        receive(arguments.data(), arguments.size());

        const int64_t result = call(function, arguments.data());
        std::fwrite(&result, sizeof result, 1, stdout);
        for (const std::vector<char> &buffer : buffers) std::fwrite(buffer.data(), 1, buffer.size(), stdout);
        std::fflush(stdout);
    }
}
