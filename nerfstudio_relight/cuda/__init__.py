"""The CUDA kernels and their loader. They are compiled, and checked on the host; they have not run on a GPU."""
