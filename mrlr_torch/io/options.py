"""The options for reading a scan's file. The command makes a flag and a config key of each."""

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
"""The prefix of an input that names one of `datasets` instead of a file."""

AXES = ("frames", "views", "rows", "bins")
"""The names of a stored array's axes, in the order that the package uses."""

TILTS = ("detector_roll", "detector_yaw", "detector_tilt", "axis_lean")
"""The options that turn the detector or the rotation axis out of alignment, in degrees."""

FITTED = ("axis", "plane_row", "origin_detector", *TILTS, "rise", "speed", "shifts")
"""What `calibrate` can fit: the values of these options, the stage's speed, and the shift of each view."""

STEEPEST_DEG = 89
"""The largest of the `TILTS`. Any further, the detector lies along the beam or the beam along the axis."""


class Array(Protocol):
    """A NumPy array, a tensor, or anything else that NumPy can convert."""

    def __array__(self) -> Any: ...


def _option(metavar: str, text: str, default: object = None, **about: str) -> Any:
    """Return a field of which the command makes a flag. The metadata are those of `Option.about`."""
    return field(default=default, metadata={"metavar": metavar, "help": text, **about})


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Options that fill in what a scan's file leaves out, and override what it says. Lengths are in mm.

    The fields are the keywords of `load`, which describes each.

    >>> ReadOptions(size="96,128").image_shape()
    (96, 128)
    """

    size: str | int | Sequence[int] | None = _option(
        "N",
        "the image's size in pixels: N, H,W or D,H,W; the pixel size stays (default: as many pixels across "
        "as the detector has)",
    )
    pixel_size: float | None = _option(
        "MM", "the edge of an image pixel (default: the detector pixel over the magnification)"
    )
    detector_pixel: float | str | Sequence[float] | None = _option(
        "MM|W,H", "the edge of a detector pixel, or its width and height, before binning"
    )
    detector: str | None = _option(
        "flat|curved", "the detector's shape; a curved detector is an arc about the source (default: flat)"
    )
    source_origin: float | None = _option(
        "MM", "the distance from the source to the rotation axis, which makes the beam a fan or a cone"
    )
    origin_detector: float | None = _option("MM", "the distance from the rotation axis to the detector")
    angles: str | Path | Sequence[float] | Array | None = _option(
        "FILE|START:STOP",
        "the angles of the views: a text, CSV or .npy file, or even steps from START that end before STOP "
        "(default: the file's)",
    )
    angle_unit: str | None = _option("deg|rad", "the unit of the angles (default: the file's, else deg)")
    phase: str | Path | Sequence[float] | Array | None = _option(
        "FILE",
        "each view's phase in a periodic motion, in [0, 1), for --phases (default: the file's, else found "
        "from the views)",
    )
    times: str | Path | float | Sequence[float] | Array | None = _option(
        "FILE[:NAME]|STEP|none",
        "the time of each view, or the step between views such as 50ms (default: the file's)",
        no_path=rf"\s*(none|-?{NUMBER}\s*[a-zµμ]*)\s*",
    )
    signal: str | Path | Sequence[float] | Array | None = _option(
        "FILE[:NAME]",
        "the signal that drives the sample, such as a load or a pressure: a value for each view, or a log "
        "with times of its own",
    )
    views: str | None = _option("A:B", "read only views A to B-1, counted from 0, for a preview")
    axis: str | float | None = _option(
        "COLUMN|auto",
        "the centre of rotation: the column of the unbinned detector, from 0, that the rotation axis "
        "faces; auto finds it from the views",
    )
    axis_direction: str | None = _option(
        "vertical|horizontal", "how the rotation axis runs in the stored images (default: vertical)"
    )
    plane_row: float | None = _option(
        "ROW", "the row of the unbinned detector, from 0, that is level with the source (default: the middle)"
    )
    centre: str | Sequence[float] | None = _option(
        "X,Y[,Z]",
        "the centre of the region to reconstruct, in mm from the rotation axis: to the right, upwards, and "
        "along the slices; for the centre of rotation see --axis",
    )
    detector_roll: float | None = _option("DEG", "the detector's rotation about the beam")
    detector_yaw: float | None = _option("DEG", "the detector's rotation about one of its columns")
    detector_tilt: float | None = _option("DEG", "the detector's rotation about one of its rows")
    axis_lean: float | None = _option(
        "DEG", "the lean of the rotation axis towards the source, as in laminography"
    )
    rise: float | None = _option(
        "MM", "the pitch of a helix as a length: the sample's travel along the rotation axis in each turn"
    )
    exposure: float | None = _option(
        "SHARE",
        "the share of its step in angle over which each view is exposed, from 0 to 1, on a stage that turns "
        "continuously (default: the file's, else 0)",
    )
    view_shifts: str | Path | Sequence[float] | Array | None = _option(
        "FILE",
        "by how many unbinned pixels each view shows the sample towards the later columns and, in a second "
        "column, towards the later rows",
    )
    calibrate: str | None = _option(
        "LIST",
        "fit parameters of the geometry to the views: the usual ones, or a list from "
        + ", ".join(FITTED).replace("_", "-"),
        alone="auto",
    )
    rows: str | int | None = _option(
        "N|A:B", "read detector row N for a 2D image, or rows A to B-1 for a volume, counted from 0"
    )
    binning: int = _option("N", "average N × N detector pixels into one", default=1)
    views_per_frame: str | Sequence[int] | None = _option(
        "N,N,...", "cut the scan into frames with these numbers of views"
    )
    dataset: str | None = _option("NAME", "the variable, dataset or entry of the file that holds the scan")
    order: str | None = _option(
        "AXES", f"the axes of the stored array, such as bins,views; the names are {', '.join(AXES)}"
    )
    values: str | None = _option(
        "counts|transmission|line-integrals",
        "what the stored numbers are (default: what the format says; else counts if there are flats or "
        "darks, and line-integrals if not)",
    )
    flats: str | Path | Array | None = _option("FILE", "flat fields: images of the open beam")
    darks: str | Path | Array | None = _option("FILE", "dark fields: images with the beam off")
    ray_weights: str | Path | Array | None = _option(
        "FILE", "a weight for each stored value, or an array that broadcasts to them; 0 masks a ray"
    )
    coil_maps: str | Path | Array | None = _option("FILE", "the coil sensitivities of an MRI scan")
    hardening: str | float | Sequence[float] | None = _option(
        "C2[,C3...]", "undo beam hardening: each line integral p becomes p + C2 p² + C3 p³ + ..."
    )
    paganin: float | None = _option(
        "DELTA/BETA", "remove phase fringes by Paganin's filter; needs --energy and --propagation"
    )
    energy: float | None = _option("KEV", "the photon energy of the beam, for --paganin")
    propagation: float | None = _option("MM", "the distance from the sample to the detector, for --paganin")
    corrections: str = _option("LIST", choice.HELP, default="auto")
    further_parts: tuple[Path, ...] = ()
    """The files of a series that follow the first."""

    def __post_init__(self) -> None:
        for name in ("pixel_size", "source_origin", "paganin", "energy", "propagation"):
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name), above=0)
        if self.origin_detector is not None:
            require_number("origin_detector", self.origin_detector, least=0)
        for name in ("plane_row", "rise", *TILTS):
            value = getattr(self, name)
            if value is None:
                continue
            magnitude = abs(require_number(name, value))
            if name in TILTS and magnitude > STEEPEST_DEG:
                raise InputError(
                    f"{name} must be between -{STEEPEST_DEG} and {STEEPEST_DEG} degrees, not {value:g}"
                )
        if self.exposure is not None and require_number("exposure", self.exposure, least=0) > 1:
            raise InputError(f"exposure is a share of each view's step, from 0 to 1, not {self.exposure:g}")
        if self.detector is not None:
            require_choice("detector", self.detector, ("flat", "curved"))
        if self.axis_direction is not None:
            require_choice("axis_direction", self.axis_direction, ("vertical", "horizontal"))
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
        # Parse each option now, so that a wrong one is refused before any file is opened.
        self.image_shape()
        self.frame_sizes()
        self.axis_column()
        self.row_range()
        self.axes()
        self.polynomial()
        self.pixel_edges()
        self.image_centre()
        self.calibrated()
        self.view_range()

    def pixel_edges(self) -> tuple[float, ...]:
        """Return `detector_pixel` as `(edge,)` or `(width, height)` in mm, or `()` if it is not given.

        >>> ReadOptions(detector_pixel="9,4.5").pixel_edges()
        (9.0, 4.5)
        """
        edges = _numbers("detector_pixel", self.detector_pixel, (1, 2), "MM or W,H")
        return tuple(require_number("detector_pixel", edge, above=0) for edge in edges)

    def image_centre(self) -> tuple[float, ...]:
        """Return `centre` as `(x, y)` or `(x, y, z)` in mm, or `()` if it is not given."""
        return _numbers("centre", self.centre, (2, 3), "X,Y or X,Y,Z")

    def calibrated(self) -> tuple[str, ...]:
        """Return the names that `calibrate` lists, among which "auto" stands for the usual parameters."""
        if self.calibrate is None:
            return ()
        words = re.split(r"[\s,;]+", str(self.calibrate).strip().lower().replace("-", "_"))
        names = [require_choice("parameter to calibrate", word, ("auto", *FITTED)) for word in words]
        return tuple(dict.fromkeys(names))

    def polynomial(self) -> tuple[float, ...]:
        """Return `hardening` as the factors on p², p³ and so on.

        >>> ReadOptions(hardening="0.1, -0.02").polynomial()
        (0.1, -0.02)
        """
        given: Any = () if self.hardening is None else self.hardening
        if isinstance(given, str):
            try:
                given = [float(part) for part in re.split("[,;]", given)]
            except ValueError:
                raise InputError(f"hardening must be numbers such as 0.1,0.02, not {given!r}") from None
        factors = [given] if isinstance(given, Real) else given
        return tuple(require_number("hardening", factor) for factor in factors)

    def image_shape(self) -> tuple[int, ...] | None:
        """Return `size` as `(H, W)` or `(D, H, W)`."""
        if self.size is None:
            return None
        shape = _counts("size", self.size)
        if len(shape) not in (1, 2, 3):
            raise InputError(f"size must be N, H,W or D,H,W, not {self.size!r}")
        return shape * 2 if len(shape) == 1 else shape

    def frame_sizes(self) -> tuple[int, ...] | None:
        """Return `views_per_frame` as the number of views in each frame."""
        return None if self.views_per_frame is None else _counts("views_per_frame", self.views_per_frame)

    def axis_column(self) -> float | None:
        """Return `axis`, the centre of rotation, as a column. None means that it is not given, or `auto`."""
        if self.axis is None or self.axis == "auto":
            return None
        try:
            column = float(self.axis) if isinstance(self.axis, str) else self.axis
        except ValueError:
            raise InputError(f"axis must be a detector column or 'auto', not {self.axis!r}") from None
        return require_number("axis", column)

    def row_range(self) -> int | slice | None:
        """Return `rows` as one row or a slice, whose ends may be open."""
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
        text = ":" if self.views is None else str(self.views).replace(" ", "")
        if found := _range(text):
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
        """Return `order` as names from `AXES`."""
        if self.order is None:
            return None
        names = tuple(require_choice("axis name", name.strip(), AXES) for name in str(self.order).split(","))
        if len(set(names)) < len(names) or not {"views", "bins"} <= set(names):
            raise InputError(f"order must name views and bins, and no axis twice, not {self.order!r}")
        return names


def _range(text: str) -> slice | None:
    """Return text such as `3:9` or `3:` as a slice, or None if it is no range or an empty one."""
    if not (ends := re.fullmatch(r"(\d*):(\d*)", text)):
        return None
    start = int(ends[1] or 0)
    stop = int(ends[2]) if ends[2] else None
    return slice(start, stop) if stop is None or start < stop else None


def _numbers(name: str, value: Any, counts: tuple[int, ...], form: str) -> tuple[float, ...]:
    """Return the numbers that the option `name` gives, as a sequence or as text.

    `counts` says how many there may be, and `form` shows that in a refusal. Where `;` or `x` separates the
    numbers, a comma is a decimal comma.
    """
    if value is None:
        return ()
    numbers = [value] if isinstance(value, Real) else value
    if isinstance(value, str):
        text = value.replace("−", "-").strip("[]() ")
        separator = "[;x×]" if re.search("[;x×]", text) else ","
        try:
            numbers = [float(part.replace(",", ".")) for part in re.split(separator, text)]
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
