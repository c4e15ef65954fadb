"""Numba kernels for the CPU. They see NumPy arrays, and are imported only when a CPU tensor needs them."""
