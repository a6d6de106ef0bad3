"""The solver's small Cholesky solves, in C."""

import ctypes
from collections.abc import Callable

import torch
from torch import Tensor

from torchfit.native.compiler import load, read_source

LARGEST = 32


def small_solver() -> Callable[[Tensor, Tensor, Tensor], Tensor]:
    """A twin of `solver.cholesky.solve` for float64 on the CPU and up to `LARGEST` unknowns."""
    function = load(read_source("native", "cholesky.h") + read_source("native", "cholesky.c")).solve
    if function.argtypes is None:
        number, pointer = ctypes.c_int64, ctypes.c_void_p
        function.restype = None
        function.argtypes = [*[number] * 3, pointer, number, *[pointer] * 3, number]
    threads = torch.get_num_threads()

    def solve(matrix: Tensor, diagonal: Tensor, rhs: Tensor) -> Tensor:
        size, count = diagonal.shape
        strides = matrix.stride()
        if strides[1] != count or (strides[2] != 1 and count > 1):
            matrix = matrix.contiguous()
            strides = (size * count,)
        diagonal, rhs = diagonal.contiguous(), rhs.contiguous()
        out = torch.empty_like(rhs)
        function(
            size,
            rhs.shape[1] if rhs.ndim == 3 else 1,
            count,
            matrix.data_ptr(),
            strides[0],
            diagonal.data_ptr(),
            rhs.data_ptr(),
            out.data_ptr(),
            threads,
        )
        return out

    return solve
