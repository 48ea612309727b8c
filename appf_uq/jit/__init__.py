"""What the kernels need of numba: decorators, SIMD lanes, cheap arguments and a cache."""
