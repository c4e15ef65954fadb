"""The Numba kernels for the CPU. They see NumPy arrays."""
