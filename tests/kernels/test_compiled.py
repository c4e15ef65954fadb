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
    first, *others = (build(partial(VARIANTS[name], size), TARGETS[target]) for size in (1, 3, 16))
    assert first and all(kernel is twin for each in others for kernel, twin in zip(first, each, strict=True))
    if TARGETS[target].backend == "hip":
        assert all(kernel.asm["hsaco"] for kernel in first)
        return
    for kernel in first:
        used = resources(kernel)
        assert used["STACK"] == used["LOCAL"] == 0, kernel.name
        assert used["REG"] * runtime.WARP * kernel.metadata.num_warps <= 2**16  # or it could not be launched
        assert kernel.metadata.shared <= 48 * 1024
        unordered = re.search(r"\b(atom|red)\.\S*\.f\d", kernel.asm["ptx"])  # the others' results repeat
        assert bool(unordered) == ("oblique" in name and kernel is first[-1])
        warps = set(re.findall(r"threadsPerWarp = \[(\d+, \d+)\]", kernel.asm["ttgir"]))
        if kernel.name in ("_project", "_backproject", "_level", "_backproject_filtered"):
            assert warps == {"1, 32"}  # a warp lies along the last axis
        if kernel.name in ("_grams", "_clip"):  # and never across the frames
            assert "32, 1" not in warps
