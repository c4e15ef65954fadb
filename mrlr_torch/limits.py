"""Sizes that no real scan reaches. Beyond them a file or a setting is wrong, and is refused at once."""

import math
import os
import re
from collections.abc import Iterator
from numbers import Real

from mrlr_torch.errors import LARGEST_NUMBER, InputError
from mrlr_torch.units import NUMBER

LIMITS = {
    "views": 20_000_000,  # in all frames together; ten minutes at 30,000 views a second have fewer
    "frames": 1_000_000,  # the fastest tomoscopy takes a quarter of an hour for that many
    "phases": 10_000,  # clinics use ten
    "pixels along a side": 65_536,  # of the detector or the image; the widest cameras have 14,000
    "rays": 10**13,  # that is 40 TB of line integrals
    "voxels": 10**14,  # in all frames together; 1,000 frames of 4,096³ have fewer
    "bins across the image": 1_000_000,  # filters and kernels walk over them, also beyond the detector
    "pixels across a bin": 1_000,  # no detector resolves a tenth of a bin
    "times of magnification": 1_000_000,  # the strongest X-ray microscopes reach 10,000
    "fields of view between the beam and the image": 20,  # beyond 1, the beam misses the image
    "pixels of blur in Paganin's filter": 10_000,  # 1,000 are a strong filter in nano-CT
    "pieces": 1_000_000,  # 100 frames of 2,048³ take 4,500 on large GPUs
    "wavelet levels": 20,  # 16 leave one pixel of the widest image
    "shifts": 1_024,  # each takes another copy of the sequence, and 4 hide the patches
    "seeds": 10_000,  # 100 give a benchmark's mean to a tenth of its spread
    "workers": 4_096,  # no single machine has so many cores
}
"""The largest count that is accepted, by what is counted."""

LARGEST_SETTINGS = {
    "energy": 2_000,  # keV; phase contrast ends far below, and an energy in eV lies above
    "paganin": 1e7,  # δ/β; the lightest elements stay below 1e6
    "hardening": 1e6,  # real factors are below 1
    "angles": 1e10,  # degrees; more than a turn for each of the most views
    "times": 1e9,  # a step between views; in seconds, that is 30 years
    "checkpoint_every": math.inf,  # a script may write any number for "never"
}
"""The largest magnitude of a number in each of these settings. In all others it is `LARGEST_NUMBER`."""

_QUANTITIES = re.compile(rf"(?:{NUMBER}\s*+(?:[^\W\d]*+|°)|[-+−\s,;:×\[\]()])++")
"""Text that consists of numbers, with or without their units, such as `180deg`, `0:1e3` or `4x8`."""

WRONG_SHAPE = "is the file damaged, or does --order have to name its axes?"
"""The mend that is suggested when an array's shape is beyond a limit."""


def require_within(things: str, count: float, mend: str = "is a size or a unit wrong?") -> None:
    """Refuse a `count` above the entry `things` of `LIMITS`. `mend` ends the message."""
    if count > LIMITS[things]:
        raise InputError(f"{count:,.0f} {things} are beyond the limit of {LIMITS[things]:,}; {mend}")


def require_plausible(key: str, value: object, takes_file: bool) -> None:
    """Refuse a setting that has an absurdly large number anywhere in its value.

    Args:
        key: The setting's name.
        value: A number, text with numbers in it, or a list of those. Anything else passes.
        takes_file: Whether the setting may be a file. Its name or its content is left to the file's reader.
    """
    is_file = isinstance(value, str) and os.path.exists(value)  # noqa: PTH110  (Path raises on long text)
    if takes_file and (is_file or isinstance(value, list | tuple)):
        return
    largest = LARGEST_SETTINGS.get(key, LARGEST_NUMBER)
    if any(abs(number) > largest for number in _numbers_in(value)):
        raise InputError(f"{key} {value} is beyond the limit of {largest:g}; is a digit or the unit wrong?")


def _numbers_in(value: object) -> Iterator[float]:
    if isinstance(value, list | tuple):
        for entry in value:
            yield from _numbers_in(entry)
    elif isinstance(value, str) and _QUANTITIES.fullmatch(value):
        yield from (float(number.replace(",", ".")) for number in re.findall(NUMBER, value))
    elif isinstance(value, Real):
        yield value  # type: ignore[misc]
