"""Choosing the measurements that a reconstruction does not see, and has to predict."""

import numpy as np
import torch
from torch import Tensor

ONE_IN = 7
"""Enough to rank reconstructions by, and few enough that the rest still stand for the whole scan."""

FEWEST = 4
"""With fewer measurements, none can be spared."""


def draw(count: int) -> Tensor:
    """True for one of each `ONE_IN` neighbours, at random so that no sampling pattern resonates with it."""
    runs = max(1, count // ONE_IN)
    places = (np.arange(runs) + np.random.default_rng(0).random(runs)) * count / runs
    return torch.zeros(count, dtype=torch.bool).index_fill_(0, torch.from_numpy(places).long(), True)
