"""Batches of scans, which a `DataLoader` makes by itself from a list of scans."""

import copy
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.utils.data._utils.collate import default_collate_fn_map

from mrlr_torch.errors import InputError
from mrlr_torch.operators import Stack
from mrlr_torch.scan import holdout
from mrlr_torch.scan.base import BaseScan


@dataclass(init=False, repr=False, eq=False)
class ScanBatch:
    """Several scans, which may differ in anything.

    If their shapes agree, the batch has `data` and an `operator` as a scan has, with a leading batch axis.

    Args:
        scans: One scan or more.

    >>> import mrlr_torch as mrlr
    >>> scans = [mrlr.phantom.simulate(size=8, views=8, window=4, step_deg=step) for step in (20.0, 40.0)]
    >>> next(iter(torch.utils.data.DataLoader(scans, batch_size=2))).data.shape
    torch.Size([2, 2, 4, 10])
    """

    # Lightning takes a batch's size and precision from the tensors in its fields, unless it has `__iter__`.
    # So the one field is an empty tensor that stands for the scans, and loops go through `__getitem__`.
    _outline: Tensor

    def __init__(self, scans: Iterable[BaseScan]) -> None:
        self.scans = list(scans)
        if not self.scans or not all(isinstance(scan, BaseScan) for scan in self.scans):
            raise InputError("a batch takes a list of one scan or more")

    @property  # type: ignore[no-redef]
    def _outline(self) -> Tensor:
        """An empty tensor with a row for each scan, in their precision. Setting it converts the scans."""
        return self.scans[0].data.real.new_empty(len(self), 0)

    @_outline.setter
    def _outline(self, like: Tensor) -> None:
        self.scans = self.to(like.device, like.dtype).scans

    def __deepcopy__(self, memo: dict) -> "ScanBatch":
        """Copy the scans' data, and share their operators and all else that may be learned."""
        for scan in self:
            for value in vars(scan).values():
                if isinstance(value, nn.Module) or (isinstance(value, Tensor) and value.requires_grad):
                    memo.setdefault(id(value), value)
        return ScanBatch(copy.deepcopy(self.scans, memo))

    def __len__(self) -> int:
        return len(self.scans)

    if TYPE_CHECKING:

        def __iter__(self) -> Iterator[BaseScan]: ...

    def __getitem__(self, number: int) -> BaseScan:
        return self.scans[number]

    @property
    def data(self) -> Tensor:
        """The scans' measurements, stacked along a new first axis."""
        return _stacked("data", [scan.data for scan in self])

    @property
    def ray_weights(self) -> Tensor | None:
        """The scans' weights, shaped like `data`, or None if no scan has any."""
        if all(scan.ray_weights is None for scan in self):
            return None
        each = [torch.ones_like(s.data.real) if s.ray_weights is None else s.ray_weights for s in self]
        return _stacked("data", each)

    @property
    def reference(self) -> Tensor | None:
        """The scans' ground truths, stacked, or None unless every scan has one."""
        each = [scan.reference for scan in self if scan.reference is not None]
        return _stacked("references", each) if len(each) == len(self) else None

    def operator(self, backend: str = "auto") -> Stack:
        """Return the map that applies each scan's operator to its own image sequence.

        Args:
            backend: The projector's back end. Only X-ray scans use it.
        """
        return Stack([scan.operator(backend) for scan in self])

    def to(self, *args: Any, **kwargs: Any) -> "ScanBatch":
        """Return the batch with each scan moved or cast, as by `BaseScan.to`."""
        return ScanBatch(scan.to(*args, **kwargs) for scan in self)

    def hold_out(self, seed: int = 0, share: float = holdout.SHARE) -> tuple["ScanBatch", "ScanBatch"] | None:
        """Split each scan as `BaseScan.hold_out` does, by a random choice of its own.

        Args:
            seed: The seed from which each scan's own seed is derived.
            share: The share of each scan's views or lines that is held out, between 0 and 1.

        Returns:
            The kept batch and the held-out batch, or None if any scan has too few measurements.
        """
        parts = [scan.hold_out(seed * len(self) + number, share) for number, scan in enumerate(self)]
        splits = [part for part in parts if part]
        if len(splits) < len(self):
            return None
        return ScanBatch(kept for kept, _ in splits), ScanBatch(held for _, held in splits)

    def groups(self) -> list[list[int]]:
        """Return the numbers of the scans, grouped so that those of a group can be stacked."""
        alike = defaultdict(list)
        for number, scan in enumerate(self):
            alike[scan.modality, scan.sequence_shape, scan.data_shape, scan.dtype].append(number)
        return list(alike.values())


def _stacked(name: str, tensors: Sequence[Tensor]) -> Tensor:
    shapes = {tuple(each.shape) for each in tensors}
    if len(shapes) > 1:
        raise InputError(
            f"the {name} of this batch differ in shape, {sorted(shapes)}; take its scans in turn"
        )
    return torch.stack(list(tensors))


default_collate_fn_map[BaseScan] = lambda scans, **_: ScanBatch(scans)
