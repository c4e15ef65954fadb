"""The result of a whole reconstruction."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from mrlr_torch.corrections.choice import CORRECTIONS
from mrlr_torch.methods.settings import Method
from mrlr_torch.scan import BaseScan


@dataclass(frozen=True, eq=False)
class Outcome:
    """What `run` returns.

    Attributes:
        image, converged, history: As in `Result`, of the last solve.
        method: With every choice filled in. Running it gives the same image without the search.
        motion: From the method "motion", `(T, ndim, *space)`: the point whose mean position is pixel p lies
            at p + motion[t] in frame t, in pixels along each axis. `operators.Warp` takes it.
        scan: What the image explains, if corrections made that differ from the scan that was given.
    """

    image: Tensor
    method: Method
    converged: bool = True
    history: dict[str, list[float]] = field(default_factory=dict)
    motion: Tensor | None = None
    scan: BaseScan | None = None

    @property
    def notes(self) -> dict[str, str]:
        """What each correction did, by its name, and under "warning" why the image is in doubt, if it is.

        Under "motion" it says why that method was given up, if it was.
        """
        return dict(self.scan.notes) if self.scan else {}

    def record(self, others: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The settings that gave this image, by key and after any `others`, with what was corrected."""
        made = ",".join(name for name in CORRECTIONS if name in self.notes) or "none"
        facts = {"corrections": made, "device": str(self.image.device), "converged": self.converged}
        return {**(others or {}), **self.method.by_key(), **facts}
