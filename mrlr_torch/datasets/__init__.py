"""Scans by name, with their ground truth: generated ones that need no network, and public ones."""

from dataclasses import replace

from mrlr_torch.datasets.dataset import DataSet
from mrlr_torch.datasets.generated import EXPERIMENTS, generate
from mrlr_torch.datasets.naming import Name
from mrlr_torch.datasets.public import PUBLIC, read_public
from mrlr_torch.datasets.training import RandomScans

__all__ = ["DataSet", "RandomScans", "load", "names"]


def names(*, public: bool = True) -> list[str]:
    """Return the names that `load` takes.

    Args:
        public: Whether to list the public scans too, which are downloaded. The others are generated.
    """
    return [*EXPERIMENTS, *PUBLIC] if public else [*EXPERIMENTS]


def load(name: str, *, seed: int | None = None, size: int | None = None) -> DataSet:
    """Return a data set in its usual frames, on the CPU.

    A public one is downloaded once, into the folder `$MRLR_DATA` or else `~/.cache/mrlr_torch`.

    Args:
        name: One of `names()`. It may carry a seed and a size, as in "gears,seed=3,size=128".
        seed: The seed of a generated sample and of its noise. It overrides the name's. The default is 0.
        size: The number of pixels along each side of a generated scan. It overrides the name's. The sample
            and the number of views do not depend on it.

    Raises:
        InputError: The name is unknown, or the file cannot be fetched. The message says where to put it.

    >>> scan = load("grains-shear", seed=1, size=32)
    >>> scan.reference.shape, scan.displacement.shape
    (torch.Size([12, 32, 32]), torch.Size([12, 2, 32, 32]))
    """
    named = Name.read(name)
    seed = named.seed if seed is None else seed
    size = named.size if size is None else size
    named = replace(named, seed=seed, size=size)
    if not named.is_generated:
        return read_public(named.name)
    return generate(named.name, named.seed or 0, named.size)
