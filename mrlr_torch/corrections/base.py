"""The base class of the corrections, each of which estimates one flaw and mends any block of the views."""

from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from typing import ClassVar

from numpy.typing import NDArray

from mrlr_torch.corrections.choice import CORRECTIONS
from mrlr_torch.scan.views import Block, Views


@dataclass(frozen=True, eq=False)
class Correction:
    """The estimate of one flaw of a scan, and the way to mend it.

    A subclass is a dataclass of numbers and arrays, which a run stores. If the subclass gives a `name`, as in
    `class Mine(Correction, name="mine")`, every run looks for its flaw, after those defined before it.

    Attributes:
        note: What the correction mends, for the log. It is empty if nothing is mended.
        doubt: What the correction leaves alone, because an object could have made that too.
        needs_circle: Whether the proof compares opposite or neighbouring views, so that the correction is
            skipped on any orbit but a plain circle.
        remedy: The flags that mend the flaw where it is in doubt, if not `--corrections force-NAME`.
    """

    needs_circle: ClassVar[bool] = False
    remedy: ClassVar[str | None] = None

    note: str
    doubt: str = field(default="", kw_only=True)

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name:
            CORRECTIONS[name] = cls

    @classmethod
    def estimate(cls, views: Views, force: bool = False) -> "Correction | None":
        """Return the flaw that the views prove, or None.

        Args:
            views: The scan's line integrals, which may be far too large to read at once.
            force: Whether the user vouches for the flaw, so that what only looks like it is removed too.
        """
        raise NotImplementedError

    def apply(self, block: Block) -> None:
        """Mend the values and weights of a block in place."""

    def reach(self, views: Views) -> int:
        """Return how many more rows `apply` needs above and below the rows that it has to get right."""
        return 0

    def applied_to(self, views: Views) -> Views:
        """Return the `views` with this correction applied whenever they are read."""
        return replace(views, fetch=partial(self._fetch, views))

    def _fetch(self, views: Views, numbers: NDArray, rows: range) -> tuple[NDArray, NDArray]:
        reach = self.reach(views)
        block = views.read(numbers, views.rows[max(rows.start - reach, 0) : rows.stop + reach])
        self.apply(block)
        inner = slice(rows.start - block.rows.start, rows.stop - block.rows.start)
        return block.values[:, inner], block.weights[:, inner]


def doubtful(doubt: str) -> Correction | None:
    """Return a correction that changes nothing and reports a `doubt`, or None if the doubt is empty."""
    return Correction("", doubt=doubt) if doubt else None


def of_views() -> dict[str, type[Correction]]:
    """Return the corrections that a run makes to the values of its views, by name and in their order."""
    not_imported = [module for module in CORRECTIONS.values() if isinstance(module, str)]
    for module in not_imported:  # each import puts its classes into the table
        import_module(f"{__package__}.{module}")
    return {name: kind for name, kind in CORRECTIONS.items() if kind is not None}
