"""The preflight's child process, with the CPU playing the GPU.

Usage: python -m tests.support.played_gpu {right,wrong,crash} cuda:0 [--with-gsplat]
"""

import os
import signal
import sys

import torch

from nerfstudio_relight.cpu import library
from nerfstudio_relight.ops import preflight

if __name__ == "__main__":
    kernels = library.load()
    sh_basis = kernels.sh_basis

    def wrong(count, directions, functions, basis):
        sh_basis(count, directions, functions, basis)
        basis[128:] = 0  # as if only the first block of threads ran

    def crash(*_):
        os.kill(os.getpid(), signal.SIGKILL)

    kernels.sh_basis = {"right": sh_basis, "wrong": wrong, "crash": crash}[sys.argv[1]]
    preflight.compare(torch.device("cpu"), with_gsplat="--with-gsplat" in sys.argv)
