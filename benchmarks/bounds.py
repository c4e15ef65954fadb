"""The GPU kernels' registers, and the least time that their work can take on an A100. All is computed."""

from functools import partial

from common import heading, row
from compiled import TARGETS, VARIANTS, build, resources

from mrlr_torch.kernels.gpu.projection import LAYERS
from mrlr_torch.kernels.gpu.strips import FIELDS

BANDWIDTH, SINGLE, DOUBLE = 1555e9, 19.5e12, 9.7e12
"""Bytes and operations a second of the A100 with 40 GB, without its tensor cores."""

FRAMES, VIEWS, BINS, SIDE = 32, 19, 280, 256
"""The paper's problem. In 3D it has `SIDE` slices and rows."""

TAPS = 3
"""Pixels that a strip meets in a line, bins under a pixel, and cells along the axis, at equal widths."""

FORWARD, BACK, OVERLAP, START = 30, 60, 10, 6
"""Operations in the source, with a multiply-add as two: for a weight whose strip stays, for one whose strip
changes, for an overlap along the axis, and to find the first of those."""

PATCHES, SWEEPS = 32_768, 10
"""Those of the default MRLR in 3D, and what Jacobi's method takes on noise."""


def work() -> dict[str, tuple[float, float, float]]:
    """The least bytes to and from memory, the operations, and the card's speed at those."""
    rays, pixels = FRAMES * VIEWS * BINS, FRAMES * SIDE**2
    flat, solid = (4 * (layers * (pixels + rays) + FIELDS * rays) for layers in (1, SIDE))
    forward, back, column = rays * SIDE * TAPS, pixels * VIEWS * TAPS, START + TAPS * OVERLAP
    filtered = 2 * 1.25 * pixels  # two axes, of the image and of its quarter
    rotations = PATCHES * SWEEPS * FRAMES * (FRAMES - 1) / 2
    return {
        "projection 2D": (flat, forward * FORWARD, SINGLE),
        "back-projection 2D": (flat, back * BACK, SINGLE),
        "wavelet 2D, db3, 2 levels": (8 * filtered, 12 * filtered, SINGLE),
        "projection 3D": (solid, SIDE * forward * (FORWARD / LAYERS + column), SINGLE),
        "back-projection 3D": (solid, SIDE * back * (BACK / LAYERS + column), SINGLE),
        f"eigenvectors of {PATCHES:,} real patches": (
            16 * PATCHES * FRAMES**2,
            rotations * 12 * FRAMES,
            DOUBLE,
        ),
    }


if __name__ == "__main__":
    nvidia = {name: target for name, target in TARGETS.items() if target.backend == "cuda"}
    heading("kernel", "threads", *nvidia, "spilled bytes")
    for name, call in VARIANTS.items():
        kernels = [build(partial(call, 2), target)[0] for target in nvidia.values()]
        used = [resources(kernel) for kernel in kernels]
        threads = kernels[0].metadata.num_warps * kernels[0].metadata.warp_size
        row(
            name,
            threads,
            *(each["REG"] for each in used),
            max(each["STACK"] + each["LOCAL"] for each in used),
        )
    heading("work", "MB", "operations, 10⁹", "bandwidth limit", "arithmetic limit")
    for name, (size, operations, speed) in work().items():
        limits = (f"{1e3 * seconds:.2g} ms" for seconds in (size / BANDWIDTH, operations / speed))
        row(name, f"{size / 1e6:,.0f}", f"{operations / 1e9:,.2f}", *limits)
