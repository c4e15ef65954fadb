"""These are all the settings of a run. The command line imports this, so it imports no torch."""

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
"""A run that is killed loses about this many seconds of work."""


@dataclass(frozen=True, kw_only=True)
class Framing:
    """It says how the views are sorted into frames. By default those are the file's own."""

    window: int | str | None = setting(
        None, "cut the scan into frames of this many views, of such as 180deg or 2s, or as auto finds best"
    )
    stride: int | str | None = setting(None, "from the start of a frame to the next (default: the window)")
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
    """It says what a run may use. A checkpoint goes on under other resources."""

    device: str | None = setting(None, "cpu, cuda or cuda:N (default: cuda if it can run the scan)")
    memory: str | None = setting(
        None, "the most that a process may take, such as 4GB (default: what is free)", "SIZE"
    )
    checkpoint_every: float = setting(CHECKPOINT_EVERY, "seconds between checkpoints")

    def __post_init__(self) -> None:
        if self.device is not None and not re.fullmatch(r"cuda:\d+", self.device):
            require_choice("device", self.device, ("cpu", "cuda"))
        require_number("checkpoint_every", self.checkpoint_every, least=0)
        self.memory_limit()

    def memory_limit(self) -> float | None:
        """This is `memory` in bytes."""
        return None if self.memory is None else parse_bytes(self.memory)


@dataclass(frozen=True)
class Settings:
    reading: ReadOptions = field(default_factory=ReadOptions)
    framing: Framing = field(default_factory=Framing)
    method: Method = field(default_factory=Method)
    resources: Resources = field(default_factory=Resources)

    def __post_init__(self) -> None:
        if self.method.model is not None:
            from mrlr_torch.io.networks import as_model

            object.__setattr__(self, "method", replace(self.method, model=as_model(self.method.model)))

    def besides_method(self) -> dict[str, Any]:
        """Return the settings of the frames, the device and the file that have a value, as a config would."""
        values = asdict(self.framing) | asdict(self.resources) | asdict(self.reading)
        values["further_parts"] = None
        return {key: spell(value) for key, value in values.items() if value is not None}

    def by_key(self) -> dict[str, Any]:
        """Return those and the method's."""
        return self.besides_method() | self.method.by_key()

    def identity(self) -> dict[str, dict[str, Any]]:
        """Return the parts of a run's identity that need no scan. What the defaults come to is left open."""
        from mrlr_torch.io.read.reference_scan import digest_of_still

        given, usual = ({**m.every_key(), "patch": repr(m.patch)} for m in (self.method, Method()))
        given["model"] = self.method.model and self.method.model.digest
        options = self.reading
        given |= {name: digest_of_still(still) for name, still in self.method.stills.items()}
        reading = {  # the others show in the file's digests
            **asdict(self.framing),
            "stride": self.framing.stride or self.framing.window,
            **{key: getattr(options, key) for key in ("binning", "paganin", "energy", "propagation")},
            "axis": options.axis if options.axis_column() is None else options.axis_column(),
            "hardening": options.polynomial(),
            "calibrate": options.calibrated() or None,
        }
        defaults = {key: None for key in usual if given[key] == usual[key]}
        parts = {"method": given, "defaults": defaults, "reading": reading}
        return json.loads(json.dumps(parts, default=float))

    def with_defaults(self, defaults: dict[str, Any]) -> "Settings":
        """Return the settings with what those that were left alone came to in an earlier run."""
        reading = {key: value for key, value in defaults.items() if hasattr(self.reading, key)}
        method = {
            "name" if key == "method" else key: value for key, value in defaults.items() if key != "rows"
        }
        return replace(self, reading=replace(self.reading, **reading), method=replace(self.method, **method))
