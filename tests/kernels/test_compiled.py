"""The compiler sees the type errors that the interpreter does not, and knows the registers."""

import re
from functools import partial

import pytest

pytest.importorskip("triton")
from benchmarks.compiled import TARGETS, VARIANTS, build, resources
from mrlr_torch.kernels.gpu import runtime

pytestmark = pytest.mark.skipif(runtime.INTERPRETED, reason="TRITON_INTERPRET turns the compiler off")


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("name", VARIANTS)
def test_each_kernel_compiles_once_for_all_sizes_and_spills_nothing(name, target):
    kernel, *others = (
        k for size in (1, 3, 16) for k in build(partial(VARIANTS[name], size), TARGETS[target])
    )
    assert all(other is kernel for other in others)
    if TARGETS[target].backend == "hip":
        assert kernel.asm["hsaco"]
        return
    used = resources(kernel)
    assert used["STACK"] == used["LOCAL"] == 0
    assert used["REG"] * runtime.WARP * kernel.metadata.num_warps <= 2**16  # or it could not be launched
    assert bool(re.search(r"\b(atom|red)\.", kernel.asm["ptx"])) == (
        "oblique back" in name
    )  # the others' results repeat
    if (
        "eigenvectors" not in name and "oblique" not in name
    ):  # a warp lies along the last axis, so its loads coalesce
        assert set(re.findall(r"threadsPerWarp = \[(\d+, \d+)\]", kernel.asm["ttgir"])) == {"1, 32"}
