"""Compiled code: `cpu` is in Numba and `gpu` in Triton. Neither is imported before a tensor needs it."""
