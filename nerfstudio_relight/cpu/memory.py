"""A setting of the C library's allocator, for our own commands. Importing the package never changes it."""

import ctypes
import platform

# The numbers of mallopt's options, from glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3

_LARGEST_HEAP_BLOCK_BYTES = 2**28
_MAX_FREE_HEAP_BYTES = 2**29


def keep_freed_memory() -> None:
    """Makes glibc keep large freed blocks. Otherwise every training step would fault in the same pages again."""
    libc_name, _ = platform.libc_ver()
    if libc_name == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_HEAP_BLOCK_BYTES)
        libc.mallopt(_M_TRIM_THRESHOLD, _MAX_FREE_HEAP_BYTES)


def release_freed_memory() -> None:
    """Hands back the freed blocks that glibc holds. Small blocks between very large ones can keep those from reuse."""
    libc_name, _ = platform.libc_ver()
    if libc_name == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
