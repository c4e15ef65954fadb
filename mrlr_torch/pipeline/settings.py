"""All the settings of a run. The command line imports this module, so it imports no torch."""

import json
import re
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from mrlr_torch.errors import InputError, require_choice, require_count, require_number
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.limits import require_within
from mrlr_torch.memory import parse_bytes
from mrlr_torch.methods import Method
from mrlr_torch.methods.settings import setting, spell
from mrlr_torch.units import stretch_of_views

CHECKPOINT_EVERY = 60
"""The default seconds between checkpoints, which is about the work that a killed run loses."""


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
        if self.device is not None and not re.fullmatch(r"cuda:\d+", self.device):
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
        if self.method.model is not None:
            from mrlr_torch.io.networks import as_model

            object.__setattr__(self, "method", replace(self.method, model=as_model(self.method.model)))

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
            `method` and `reading` have the settings as they were given. `defaults` has None for each of the
            method's settings that is at its default, since what that comes to depends on the scan.
        """
        from mrlr_torch.io.read.reference_scan import digest_of_reference

        def keys_of(method: Method) -> dict[str, Any]:
            return method.every_key() | {"patch": repr(method.patch)}

        given = keys_of(self.method)
        given["model"] = self.method.model and self.method.model.digest
        given |= {name: digest_of_reference(scan) for name, scan in self.method.references.items()}
        defaults = {key: None for key, usual in keys_of(Method()).items() if given[key] == usual}
        options = self.reading
        reading = {  # the other options show in the digests of what is read
            **asdict(self.framing),
            "stride": self.framing.stride or self.framing.window,
            **{key: getattr(options, key) for key in ("binning", "paganin", "energy", "propagation")},
            "axis": options.axis if options.axis_column() is None else options.axis_column(),
            "hardening": options.polynomial(),
            "calibrate": options.calibrated() or None,
        }
        parts = {"method": given, "defaults": defaults, "reading": reading}
        return json.loads(json.dumps(parts, default=float))

    def with_defaults(self, defaults: dict[str, Any]) -> "Settings":
        """Return the settings with `defaults`, the values that an earlier run chose for the open ones."""
        reading = {key: value for key, value in defaults.items() if hasattr(self.reading, key)}
        method = {key: value for key, value in defaults.items() if key != "rows"}
        if "method" in method:
            method["name"] = method.pop("method")
        return replace(self, reading=replace(self.reading, **reading), method=replace(self.method, **method))
