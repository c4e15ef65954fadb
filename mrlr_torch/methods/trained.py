"""Run a trained network as a method, or as the step after one."""

import copy
import logging
import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import sha256
from typing import Any

import torch
from torch import Tensor, nn

from mrlr_torch.errors import InputError, one_line, require_choice
from mrlr_torch.methods.catalogue import CATALOGUE, NETWORK, load_plugins
from mrlr_torch.methods.subject import Subject
from mrlr_torch.nn import Unrolled
from mrlr_torch.nn.scales import scales_of, typical_value
from mrlr_torch.scan import BaseScan

log = logging.getLogger(__name__)

LIVE_OUTPUTS = 4
"""A block holds about this many of its largest layer's outputs: input, output, a skip and a workspace."""

WORSE = 1.1
"""Held-out errors differ by less than this factor between two good images."""


def require_start(name: str) -> str:
    """Return the name of a method that a network can follow."""
    load_plugins()
    starts = [key for key, entry in CATALOGUE.items() if entry.weights]
    return require_choice("method to start a network from", name, starts)


@dataclass(frozen=True, eq=False)
class Model:
    """This is what the setting `model` stands for.

    Attributes:
        after: The method whose image the network starts from, if it does.
        name: Its file, for people to read.
        copies: How many times its blocks hold the sequence, once that is known.
    """

    network: Unrolled
    after: str | None = None
    name: str = "a network in memory"
    copies: float = 0.0
    _tried: dict[tuple, float] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        return self.name

    @cached_property
    def digest(self) -> str:
        """It changes with the weights and the layers, and not with the file's name."""
        found = sha256(f"{self.network!r}{self.network.residual}{self.network.normalise}".encode())
        for values in self.network.state_dict().values():
            found.update(values.flatten().view(torch.uint8).numpy(force=True).tobytes())
        return found.hexdigest()

    def first_method(self, name: str) -> str:
        """Return the method that runs first, if the settings name this one."""
        if name == "auto":
            return self.after or NETWORK
        return name if name == NETWORK and self.after is None else require_start(name)

    def tried_on(self, shape: tuple[int, ...], dtype: torch.dtype) -> "Model":
        """Run the blocks on such a sequence without any memory, which shows whether they take it."""
        if (shape, dtype) not in self._tried:
            block = self.network.block
            sizes = [0]
            blocks: list[Any] = list(block) if isinstance(block, nn.ModuleList) else [block]
            for each in blocks if block is not None else ():
                twin = copy.deepcopy(each).to("meta").eval()
                for layer in twin.modules():
                    layer.register_forward_hook(lambda *call: sizes.append(getattr(call[2], "nbytes", 0)))
                try:
                    with torch.device("meta"):
                        twin(torch.empty(1, *shape, dtype=_in_precision(dtype, self.network)))
                except NotImplementedError:  # not every layer runs without memory
                    break
                except (RuntimeError, ValueError) as error:
                    sequence = f"{'complex ' * dtype.is_complex}images of {' × '.join(map(str, shape))}"
                    raise InputError(
                        f"{self.name}: its block cannot take {sequence}: {one_line(error)}"
                    ) from None
            self._tried[shape, dtype] = LIVE_OUTPUTS * max(sizes) / (math.prod(shape) * dtype.itemsize)
        return replace(self, copies=self._tried[shape, dtype])

    def scale(self, subject: Subject, backend: str) -> float | None:
        """Return the unit that a normalising network finds for this scan, which other pieces then share."""
        if not self.network.normalise:
            return None
        scan = subject.scan
        scales = scales_of(subject.operator(scan, backend), scan.data)
        return float(typical_value(scan.data, scan.ray_weights, scales))

    def apply(
        self, subject: Subject, scan: BaseScan, backend: str, start: Tensor | None, scale: float | None
    ) -> Tensor:
        """Return the network's image of the subject's scan, or of a part of it."""
        self.tried_on(scan.sequence_shape, scan.dtype)
        network = copy.deepcopy(self.network).to(scan.data.device).eval()
        data = scan.data.to(_in_precision(scan.data.dtype, network))
        image = network(data, subject.operator(scan, backend), scan.ray_weights, start, scale=scale)
        if not image.isfinite().all():
            raise InputError(f"{self.name}: it makes NaN or infinite values of this scan")
        return image.to(scan.dtype)

    def doubt(self, error: float, baseline: float, rival: str) -> None:
        """Warn if its error on held-out data shows that the scan is unlike those that it has learned."""
        if not error <= WORSE * baseline:
            log.warning(
                "%s predicts held-out data %.0f%% worse than %s does, so do not trust its image; "
                "was it trained on such scans, and on images of this brightness?",
                *(self.name, 100 * (error / baseline - 1), rival),
            )


def _in_precision(dtype: torch.dtype, network: Unrolled) -> torch.dtype:
    real = network.log_steps.dtype
    return torch.promote_types(real, torch.complex64) if dtype.is_complex else real
