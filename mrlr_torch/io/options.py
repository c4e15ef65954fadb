"""A user can say these things about a scan's file. The command makes a flag and a config key of each."""

# ruff: noqa: RUF009  (`_option` returns a dataclass field)

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Protocol

from mrlr_torch.corrections import choice
from mrlr_torch.errors import InputError, require_choice, require_count, require_number
from mrlr_torch.units import NUMBER

DATA_SET = "dataset:"
"""An input that begins with this names one of `datasets`, and no file."""

AXES = ("frames", "views", "rows", "bins")

TURNS = ("detector_roll", "detector_yaw", "detector_tilt", "axis_lean")

FITTED = ("axis", "plane_row", "origin_detector", *TURNS, "rise")
"""`calibrate` can fit these."""

STEEPEST_DEG = 89
"""Turned any further, a detector lies along the beam or a beam along the axis."""


class Array(Protocol):
    """This stands for a NumPy array, a tensor or the like."""

    def __array__(self) -> Any: ...


def _option(kind: type, metavar: str, text: str, default: object = None, **about: str) -> Any:
    """Return a field that a flag fills with a value of type `kind`. Text that is `no_path` names no file."""
    return field(default=default, metadata={"type": kind, "metavar": metavar, "help": text, **about})


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The options fill in what a file leaves out, and override what it says. Lengths are in mm.

    >>> ReadOptions(size="96,128").image_shape()
    (96, 128)
    """

    size: str | int | Sequence[int] | None = _option(
        str, "N", "image size in pixels: N, H,W or D,H,W; the pixel size stays (default: as many as bins)"
    )
    pixel_size: float | None = _option(
        float, "MM", "edge of an image pixel (default: the detector pixel over the magnification)"
    )
    detector_pixel: float | str | Sequence[float] | None = _option(
        float, "MM|W,H", "edge of a detector pixel, or its width and height, before binning"
    )
    detector: str | None = _option(
        str, "flat|curved", "a curved one is an arc about the source (default: flat)"
    )
    source_origin: float | None = _option(
        float, "MM", "distance from the source to the axis; makes the beam a fan or a cone"
    )
    origin_detector: float | None = _option(float, "MM", "distance from the axis to the detector")
    angles: str | Path | Sequence[float] | Array | None = _option(
        str, "FILE|START:STOP", "a text, CSV or .npy file of angles, or even steps that end before STOP"
    )
    angle_unit: str | None = _option(str, "deg|rad", "unit of the angles (default: the file's, else deg)")
    phase: str | Path | Sequence[float] | Array | None = _option(
        Path, "FILE", "each view's phase in [0, 1), for --phases (default: the file's, else it is found)"
    )
    times: str | Path | float | Sequence[float] | Array | None = _option(
        str,
        "FILE[:NAME]|STEP|none",
        "the time of each view, or the step between views such as 50ms (default: the file's)",
        no_path=rf"\s*(none|-?{NUMBER}\s*[a-zµμ]*)\s*",
    )
    signal: str | Path | Sequence[float] | Array | None = _option(
        Path, "FILE[:NAME]", "a load or a pressure, for each view or logged with times of its own"
    )
    views: str | None = _option(str, "A:B", "read only views A to B-1, counted from 0, for a preview")
    axis: str | float | None = _option(
        str, "COLUMN|auto", "column of the unbinned detector, from 0, that the rotation axis faces"
    )
    axis_direction: str | None = _option(
        str, "vertical|horizontal", "how the rotation axis runs in the stored images (default: vertical)"
    )
    plane_row: float | None = _option(
        float,
        "ROW",
        "row of the unbinned detector, from 0, that the source's plane meets (default: the middle)",
    )
    centre: str | Sequence[float] | None = _option(
        str, "X,Y[,Z]", "centre of the image in mm from the axis: to the right, upwards, and along the slices"
    )
    detector_roll: float | None = _option(float, "DEG", "turn of the detector about the beam")
    detector_yaw: float | None = _option(float, "DEG", "turn of the detector about the rotation axis")
    detector_tilt: float | None = _option(float, "DEG", "turn of the detector about a row")
    axis_lean: float | None = _option(float, "DEG", "lean of the axis towards the source, as in laminography")
    rise: float | None = _option(float, "MM", "the sample's travel along the axis in each turn of a helix")
    calibrate: str | None = field(
        default=None,
        metadata={
            "metavar": "LIST",
            "alone": "auto",
            "help": "fit these to the views, or alone the usual ones: " + ", ".join(FITTED).replace("_", "-"),
        },
    )
    rows: str | int | None = _option(
        str, "N|A:B", "detector row N for an image, or rows A to B-1 for a volume, counted from 0"
    )
    binning: int = _option(int, "N", "average N × N detector pixels into one", default=1)
    views_per_frame: str | Sequence[int] | None = _option(
        str, "N,N,...", "cut the scan into frames with these numbers of views"
    )
    dataset: str | None = _option(str, "NAME", "the variable, dataset or entry that holds the scan")
    order: str | None = _option(
        str, "AXES", f"axes of the stored array, such as bins,views; the names are {', '.join(AXES)}"
    )
    values: str | None = _option(
        str,
        "counts|transmission|line-integrals",
        "what the stored numbers are (default: counts, given flats)",
    )
    flats: str | Path | Array | None = _option(Path, "FILE", "images of the open beam")
    darks: str | Path | Array | None = _option(Path, "FILE", "images with the beam off")
    ray_weights: str | Path | Array | None = _option(
        Path, "FILE", "a weight for each stored value, or an array that broadcasts to them; 0 masks a ray"
    )
    coil_maps: str | Path | Array | None = _option(Path, "FILE", "coil sensitivities of an MRI scan")
    hardening: str | float | Sequence[float] | None = _option(
        str, "C2[,C3...]", "undo beam hardening: each line integral p becomes p + C2 p² + C3 p³ + ..."
    )
    paganin: float | None = _option(
        float, "DELTA/BETA", "remove phase fringes by Paganin's filter; needs --energy and --propagation"
    )
    energy: float | None = _option(float, "KEV", "of the beam, for --paganin")
    propagation: float | None = _option(
        float, "MM", "distance from the sample to the detector, for --paganin"
    )
    corrections: str = _option(str, "LIST", choice.HELP, default="auto")
    further_parts: tuple[Path, ...] = ()
    """These files of a series follow the first."""

    def __post_init__(self) -> None:
        for name in ("pixel_size", "source_origin", "paganin", "energy", "propagation"):
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name), above=0)
        if self.origin_detector is not None:
            require_number("origin_detector", self.origin_detector, least=0)
        for name in ("plane_row", "rise", *TURNS):
            if (
                (value := getattr(self, name)) is not None
                and abs(require_number(name, value)) > STEEPEST_DEG
                and name in TURNS
            ):
                raise InputError(
                    f"{name} must be between -{STEEPEST_DEG} and {STEEPEST_DEG} degrees, not {value:g}"
                )
        for name, choices in ("detector", ("flat", "curved")), ("axis_direction", ("vertical", "horizontal")):
            if getattr(self, name) is not None:
                require_choice(name, getattr(self, name), choices)
        require_count("binning", self.binning)
        if self.angle_unit is not None:
            require_choice("angle_unit", self.angle_unit, ("deg", "rad"))
        if self.values is not None:
            require_choice("values", self.values, ("counts", "transmission", "line-integrals"))
        if self.values not in (None, "counts") and (self.flats is not None or self.darks is not None):
            raise InputError(f"flats and darks correct counts, but values is {self.values!r}")
        if self.paganin is None and (self.energy or self.propagation):
            raise InputError("energy and propagation serve Paganin's filter; give its δ/β with --paganin")
        choice.allowed(self.corrections)
        for parse in (self.image_shape, self.frame_sizes, self.axis_column, self.row_range, self.axes):
            parse()
        for read in (self.polynomial, self.pixel_edges, self.image_centre, self.calibrated, self.view_range):
            read()

    def pixel_edges(self) -> tuple[float, ...]:
        """This is `detector_pixel` as one edge or two, or none.

        >>> ReadOptions(detector_pixel="9,4.5").pixel_edges()
        (9.0, 4.5)
        """
        edges = _numbers("detector_pixel", self.detector_pixel, (1, 2), "MM or W,H")
        return tuple(require_number("detector_pixel", edge, above=0) for edge in edges)

    def image_centre(self) -> tuple[float, ...]:
        """This is `centre` as numbers."""
        return _numbers("centre", self.centre, (2, 3), "X,Y or X,Y,Z")

    def calibrated(self) -> tuple[str, ...]:
        """This is `calibrate` as names from `FITTED`, or as "auto"."""
        if self.calibrate is None:
            return ()
        words = re.split(r"[\s,;]+", str(self.calibrate).strip().lower().replace("-", "_"))
        return tuple(
            dict.fromkeys(require_choice("parameter to calibrate", word, ("auto", *FITTED)) for word in words)
        )

    def polynomial(self) -> tuple[float, ...]:
        """This is `hardening` as the factors on p², p³ and so on.

        >>> ReadOptions(hardening="0.1, -0.02").polynomial()
        (0.1, -0.02)
        """
        given: Any = () if self.hardening is None else self.hardening
        if isinstance(given, str):
            try:
                given = [float(part) for part in re.split("[,;]", given)]
            except ValueError:
                raise InputError(f"hardening must be numbers such as 0.1,0.02, not {given!r}") from None
        return tuple(require_number("hardening", n) for n in ([given] if isinstance(given, Real) else given))

    def image_shape(self) -> tuple[int, ...] | None:
        """This is `size` as `(H, W)` or `(D, H, W)`."""
        if self.size is None:
            return None
        shape = _counts("size", self.size)
        if len(shape) not in (1, 2, 3):
            raise InputError(f"size must be N, H,W or D,H,W, not {self.size!r}")
        return shape * 2 if len(shape) == 1 else shape

    def frame_sizes(self) -> tuple[int, ...] | None:
        """This is `views_per_frame` as numbers."""
        return None if self.views_per_frame is None else _counts("views_per_frame", self.views_per_frame)

    def axis_column(self) -> float | None:
        """This is `axis` as a number, unless it is left open or to be found."""
        if self.axis is None or self.axis == "auto":
            return None
        try:
            column = float(self.axis) if isinstance(self.axis, str) else self.axis
        except ValueError:
            raise InputError(f"axis must be a detector column or 'auto', not {self.axis!r}") from None
        return require_number("axis", column)

    def row_range(self) -> int | slice | None:
        """This is `rows` as one row or a slice, whose ends may be open."""
        if self.rows is None:
            return None
        text = str(self.rows).replace(" ", "")
        if text.isdecimal():
            return int(text)
        if found := _range(text):
            return found
        raise InputError(f"rows must be a row N or a range A:B with A < B, not {self.rows!r}")

    def view_range(self) -> slice:
        """Return `views` as a slice, whose ends may be open."""
        if found := _range(":" if self.views is None else str(self.views).replace(" ", "")):
            return found
        raise InputError(f"views must be a range A:B with A < B, not {self.views!r}")

    def turned(self, order: tuple[str, ...]) -> tuple[str, ...]:
        """Return the names of the stored axes, with the bins running across the rotation axis."""
        if self.axis_direction != "horizontal":
            return order
        if "rows" not in order:
            raise InputError("the axis can be horizontal only in images, and this scan has one detector row")
        return tuple({"rows": "bins", "bins": "rows"}.get(name, name) for name in order)

    def axes(self) -> tuple[str, ...] | None:
        """This is `order` as names from `AXES`."""
        if self.order is None:
            return None
        names = tuple(require_choice("axis name", name.strip(), AXES) for name in str(self.order).split(","))
        if len(set(names)) < len(names) or not {"views", "bins"} <= set(names):
            raise InputError(f"order must name views and bins, and no axis twice, not {self.order!r}")
        return names


def _range(text: str) -> slice | None:
    if not (ends := re.fullmatch(r"(\d*):(\d*)", text)):
        return None
    start = int(ends[1] or 0)
    stop = int(ends[2]) if ends[2] else None
    return slice(start, stop) if stop is None or start < stop else None


def _numbers(name: str, value: Any, counts: tuple[int, ...], form: str) -> tuple[float, ...]:
    """Return those of a sequence or of text. Where another sign parts them, a comma is a decimal one."""
    if value is None:
        return ()
    numbers = [value] if isinstance(value, Real) else value
    if isinstance(value, str):
        text = value.replace("−", "-").strip("[]() ")
        try:
            numbers = [
                float(n.replace(",", "."))
                for n in re.split("[;x×]" if re.search("[;x×]", text) else ",", text)
            ]
        except ValueError:
            numbers = []
    if not hasattr(numbers, "__len__") or len(numbers) not in counts:
        raise InputError(f"{name} must be {form}, not {value!r}")
    return tuple(require_number(name, number) for number in numbers)


def _counts(name: str, value: Any) -> tuple[int, ...]:
    """Read positive whole numbers from one number, a sequence, or text such as `4,5` or `4x5`."""
    if isinstance(value, str):
        value = [int(part) if part.strip().isdecimal() else part for part in re.split("[,x×]", value)]
    elif isinstance(value, Integral | float):
        value = [value]
    return tuple(require_count(name, count) for count in value)
