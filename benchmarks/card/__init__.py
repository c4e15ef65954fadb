"""The work of `benchmarks/gpu.py`. It calls these functions in other processes, one step at a time."""
