"""Sizes that no real scan reaches. Beyond them a file or a setting is wrong, and is refused at once."""

from mrlr_torch.errors import InputError

LIMITS = {
    "views": 20_000_000,  # in all frames together; ten minutes at 30,000 views a second have fewer
    "frames": 1_000_000,  # the fastest tomoscopy takes a quarter of an hour for that many
    "phases": 10_000,  # clinics use ten
    "pixels along a side": 65_536,  # of the detector or the image; the widest cameras have 14,000
    "rays": 10**13,  # that is 40 TB of line integrals
    "voxels": 10**14,  # in all frames together; 1,000 frames of 4,096³ have fewer
    "bins across the image": 1_000_000,  # filters and kernels walk over them, also beyond the detector
    "pixels across a bin": 1_000,  # no detector resolves a tenth of a bin
    "pieces": 1_000_000,  # 100 frames of 2,048³ take 4,500 on large GPUs
    "wavelet levels": 20,  # 16 leave one pixel of the widest image
    "shifts": 1_024,  # each takes another copy of the sequence, and 4 hide the patches
}
"""The largest count that is accepted, by what is counted."""

WRONG_SHAPE = "is the file damaged, or does --order have to name its axes?"
"""The mend that is suggested when an array's shape is beyond a limit."""


def require_within(things: str, count: float, mend: str = "is a size or a unit wrong?") -> None:
    """Refuse a `count` above the entry `things` of `LIMITS`. `mend` ends the message."""
    if count > LIMITS[things]:
        raise InputError(f"{count:,.0f} {things} are beyond the limit of {LIMITS[things]:,}; {mend}")
