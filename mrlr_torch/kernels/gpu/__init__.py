"""Triton kernels for the GPU. They see contiguous tensors. docs/gpu.md says why they are as they are."""
