"""A GPU for machines that have none: a stand-in for the CUDA device, and an emulator for its kernels."""
