"""Read the name of a data set, which may have a seed and a size: `dataset:gears,seed=3,size=128`."""

import re
from dataclasses import dataclass

from mrlr_torch.datasets.generated import EXPERIMENTS
from mrlr_torch.datasets.public import PUBLIC
from mrlr_torch.errors import InputError, require_choice, require_count
from mrlr_torch.io.options import DATA_SET
from mrlr_torch.limits import require_within

SMALLEST_SIZE = 8
"""The fewest pixels along a side. With fewer, nothing of a scene is left."""


@dataclass(frozen=True)
class Name:
    """A data set with its seed and its size. None leaves either at its default."""

    name: str
    seed: int | None = None
    size: int | None = None

    def __post_init__(self) -> None:
        require_choice("data set", self.name, [*EXPERIMENTS, *PUBLIC])
        if not self.is_generated and (self.seed or self.size is not None):
            raise InputError(
                f"{self.name} is a file that its makers have published, so it has no seed or size"
            )
        if self.seed is not None:
            require_count("the seed", self.seed, least=0)
        if self.size is not None:
            require_count("the size", self.size, least=SMALLEST_SIZE)
            require_within("pixels along a side", self.size)

    @staticmethod
    def read(text: object) -> "Name":
        """Return what a text names, with or without `dataset:` before it.

        >>> Name.read("dataset:gears, size=32")
        Name(name='gears', seed=None, size=32)
        """
        name, *options = (part.strip() for part in str(text).removeprefix(DATA_SET).split(","))
        numbers: dict[str, int] = {}
        for option in options:
            found = re.fullmatch(r"(seed|size)\s*=\s*([0-9]+)", option)
            if not found or found[1] in numbers:
                raise InputError(
                    f"{text}: a data set takes one seed and one size, as in {name},seed=3,size=96"
                )
            numbers[found[1]] = int(found[2])
        return Name(name, **numbers)

    @property
    def is_generated(self) -> bool:
        """Whether the data set is generated, and so takes a seed and a size."""
        return self.name in EXPERIMENTS

    def as_input(self) -> str:
        """Return the data set's name as the input of a command, such as `dataset:gears,seed=3`."""
        return f"{DATA_SET}{self}"

    def __str__(self) -> str:
        numbers = {"seed": self.seed, "size": self.size}
        given = [f"{key}={value}" for key, value in numbers.items() if value is not None]
        return ",".join([self.name, *given])
