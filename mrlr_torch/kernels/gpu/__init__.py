"""The Triton kernels for the GPU. They see contiguous tensors, and docs/gpu.md explains them.

`gpu.NAME` imports a module on first use, so that the CPU needs no Triton.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mrlr_torch.kernels.gpu import backprojection as backprojection
    from mrlr_torch.kernels.gpu import eigen as eigen
    from mrlr_torch.kernels.gpu import lowrank as lowrank
    from mrlr_torch.kernels.gpu import regulariser as regulariser
    from mrlr_torch.kernels.gpu import rendering as rendering
    from mrlr_torch.kernels.gpu import sampling as sampling
    from mrlr_torch.kernels.gpu import staggering as staggering
    from mrlr_torch.kernels.gpu import variation as variation
    from mrlr_torch.kernels.gpu import wavelet as wavelet
else:

    def __getattr__(name: str) -> object:
        if name.startswith("_"):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return import_module(f"{__name__}.{name}")
