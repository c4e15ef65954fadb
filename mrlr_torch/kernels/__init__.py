"""Compiled kernels: in Numba for the CPU, and in Triton for a GPU. Each is imported when it is needed."""
