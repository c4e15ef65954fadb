"""All the settings of a run. The command line imports this module, so it imports no torch."""

import json
import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from mrlr_torch.errors import InputError, require_choice, require_count, require_number
from mrlr_torch.io.options import TILTS, ReadOptions
from mrlr_torch.limits import require_plausible, require_within
from mrlr_torch.memory import parse_bytes
from mrlr_torch.methods import Method
from mrlr_torch.methods.settings import setting, spell
from mrlr_torch.units import stretch_of_views

CHECKPOINT_EVERY = 60
"""The default seconds between checkpoints, which is about the work that a killed run loses."""

SHOWN_IN_THE_SCAN = frozenset(
    {
        *("further_parts", "dataset", "order", "views", "views_per_frame", "rows", "axis_direction"),
        *("values", "flats", "darks", "ray_weights", "coil_maps", "corrections"),
        *("angles", "angle_unit", "phase", "times", "signal", "size", "pixel_size", "centre"),
        *("detector", "detector_pixel", "source_origin", "origin_detector", "plane_row", "rise", *TILTS),
    }
)
"""The reading options that a run's identity knows by the digests of the scan that they give.

Any other option counts by its own value, or by the content of its file. So a new one needs no entry here.
"""


@dataclass(frozen=True, kw_only=True)
class Framing:
    """The way in which the views are sorted into frames. By default the frames are the file's own.

    Attributes:
        window: The length of a frame: a number of views, an angle such as "180deg", a duration such as "2s",
            or "auto" for the length that predicts held-out views best.
        stride: The step from the start of one frame to the next, in views, degrees or seconds.
        phases: The number of frames into which the views of a periodic motion are sorted.
    """

    window: int | str | None = setting(
        None,
        "cut the scan into frames of this length: a number of views, an angle such as 180deg, a duration "
        "such as 2s, or auto to choose from the data (default: the file's own frames)",
    )
    stride: int | str | None = setting(
        None,
        "the step from the start of one frame to the next, in views, deg or s (default: the window)",
    )
    phases: int | None = setting(None, "sort the views of a periodic motion into this many frames, by phase")

    def __post_init__(self) -> None:
        if self.window not in (None, "auto"):
            stretch_of_views("the window", self.window)
        if self.stride is not None:
            stretch_of_views("the stride", self.stride)
        if self.phases is not None:
            require_count("the number of phases", self.phases, least=2)
            require_within("phases", self.phases, "give fewer with --phases")
        if self.phases and self.window:
            raise InputError(
                f"a window of {self.window} and {self.phases} phases are two ways to make frames; "
                "give either --window or --phases"
            )
        if self.stride and not self.window:
            raise InputError(f"a stride of {self.stride} needs a window; give --window too")


@dataclass(frozen=True, kw_only=True)
class Resources:
    """The device and the memory that a run may use. A run can be resumed with other resources.

    Attributes:
        device: "cpu", "cuda" or "cuda:N". None takes a GPU if it can run the scan.
        memory: The most that one process may take, such as "4GB". None takes what is free.
        checkpoint_every: The seconds between checkpoints.
    """

    device: str | None = setting(
        None, "the device to compute on: cpu, cuda or cuda:N (default: cuda if it can run the scan)"
    )
    memory: str | None = setting(
        None,
        "the most memory that a process may take, such as 4GB; a larger scan is solved in pieces "
        "(default: what is free)",
        "SIZE",
    )
    checkpoint_every: float = setting(CHECKPOINT_EVERY, "the time between checkpoints", "SECONDS")

    def __post_init__(self) -> None:
        if self.device is not None and not re.fullmatch(r"cuda:[1-9]?\d", self.device):
            require_choice("device", self.device, ("cpu", "cuda"))
        require_number("checkpoint_every", self.checkpoint_every, least=0)
        self.memory_limit()

    def memory_limit(self) -> float | None:
        """Return `memory` in bytes."""
        return None if self.memory is None else parse_bytes(self.memory)


@dataclass(frozen=True)
class Settings:
    """The settings of one run: how its file is read and cut into frames, its method, and its resources."""

    reading: ReadOptions = field(default_factory=ReadOptions)
    framing: Framing = field(default_factory=Framing)
    method: Method = field(default_factory=Method)
    resources: Resources = field(default_factory=Resources)

    def __post_init__(self) -> None:
        for key, value, takes_file in self._each():
            require_plausible(key, value, takes_file)
        if self.method.model is not None:
            from mrlr_torch.io.networks import as_model

            model = as_model(self.method.model, self.method.factory)
            object.__setattr__(self, "method", replace(self.method, model=model, factory=None))

    def _each(self) -> Iterator[tuple[str, Any, bool]]:
        """Yield the key and the value of every setting, and whether it takes a file, as its metavar says."""
        for group in self.reading, self.framing, self.method, self.resources:
            for each in fields(group):
                if each.metadata:
                    yield each.name, getattr(group, each.name), "FILE" in each.metadata.get("metavar", "")
        yield "prior", self.method.prior, True
        for key, value in self.method.own:
            yield key, value, False

    def inputs(self) -> dict[str, Any]:
        """Return the settings that take a file and are given. A script may give a file's content instead."""
        return {key: value for key, value, takes_file in self._each() if takes_file and value is not None}

    def input_files(self) -> set[Path]:
        """Return the files that the settings name, and all that those lead to."""
        from mrlr_torch.pipeline.inputs import files_of_setting

        return set(self.reading.further_parts).union(*map(files_of_setting, self.inputs().values()))

    def besides_method(self) -> dict[str, Any]:
        """Return the settings of framing, resources and reading that have a value, by config key."""
        values = asdict(self.framing) | asdict(self.resources) | asdict(self.reading)
        values["further_parts"] = None
        return {key: spell(value) for key, value in values.items() if value is not None}

    def by_key(self) -> dict[str, Any]:
        """Return all the settings that have a value, the method's included, by config key."""
        return self.besides_method() | self.method.by_key()

    def identity(self) -> dict[str, dict[str, Any]]:
        """Return the parts of a run's identity that follow from its settings alone, as JSON holds them.

        Returns:
            `method` and `reading` have the settings as they were given, and `inputs` has digests of those
            that take a file. `defaults` has None for each of the method's settings that is at its default,
            since what that comes to depends on the scan.
        """
        from mrlr_torch.pipeline.inputs import digest_of_setting

        def keys_of(method: Method) -> dict[str, Any]:
            return method.every_key() | {"patch": repr(method.patch)}

        inputs = {key: value for key, value in self.inputs().items() if key not in SHOWN_IN_THE_SCAN}
        method = {key: value for key, value in keys_of(self.method).items() if key not in inputs}
        defaults = [key for key, usual in keys_of(Method()).items() if key in method and method[key] == usual]
        parts = {
            "method": method,
            "defaults": dict.fromkeys(defaults),
            "reading": {key: value for key, value in self._reading_identity().items() if key not in inputs},
            "inputs": {key: digest_of_setting(value) for key, value in inputs.items()},
        }
        return json.loads(json.dumps(parts, default=lambda numbers: numbers.tolist()))

    def _reading_identity(self) -> dict[str, Any]:
        """Return the framing, and the reading options that the scan's digests may not show.

        An option at its default is left out, as it is in the identities of the releases that lacked it.
        """
        options = self.reading
        given = {
            each.name: value
            for each in fields(options)
            if each.name not in SHOWN_IN_THE_SCAN
            and repr(value := getattr(options, each.name)) != repr(each.default)
        }
        in_one_spelling = {
            "stride": self.framing.stride or self.framing.window,
            "binning": options.binning,
            "axis": options.axis if options.axis_column() is None else options.axis_column(),
            "hardening": options.polynomial(),
            "calibrate": options.calibrated() or None,
        }
        return asdict(self.framing) | given | in_one_spelling

    def with_defaults(self, defaults: dict[str, Any]) -> "Settings":
        """Return the settings with `defaults`, the values that an earlier run chose for the open ones."""
        reading = {key: value for key, value in defaults.items() if hasattr(self.reading, key)}
        method = {key: value for key, value in defaults.items() if key not in ("rows", "exposure")}
        if "method" in method:
            method["name"] = method.pop("method")
        return replace(self, reading=replace(self.reading, **reading), method=replace(self.method, **method))
