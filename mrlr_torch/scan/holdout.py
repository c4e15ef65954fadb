"""Choose the measurements that a reconstruction does not see, and has to predict."""

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.errors import InputError, require_count, require_number

SHARE = 1 / 7
"""The share of the measurements that is held out by default.

That many are enough to rank reconstructions, and so few that the rest still stand for the scan.
"""

FEWEST_MEASUREMENTS = 4
"""With fewer views, lines or values than this, none can be held out."""

FEWEST_HELD_BUNCHES = 2
"""Bunches are cut shorter where fewer than this many would be held out."""


def draw(count: int, seed: int = 0, share: float = SHARE) -> Tensor:
    """Return a mask `(count,)` of the measurements to hold out, which are a `share` of all.

    One is drawn from each run of neighbours, at random so that no sampling pattern resonates with the choice.
    """
    if require_number("the share that is held out", share, above=0) >= 1:
        raise InputError(f"the share that is held out must be below 1, not {share:g}")
    if share > 1 / 2:
        return ~draw(count, seed, 1 - share)
    runs = max(1, int(count * share + 1e-9))
    chance = np.random.default_rng(require_count("the seed", seed, least=0)).random(runs)
    places = ((np.arange(runs) + chance) * count / runs).astype(int)
    places[1:] += places[1:] == places[:-1]  # two runs can share the measurement at their border
    return torch.zeros(count, dtype=torch.bool).index_fill_(0, torch.from_numpy(places).long(), True)


def draw_bunches(count: int, length: int, seed: int = 0, share: float = SHARE) -> Tensor:
    """Return a mask as `draw` does, in which each measurement is held out with its bunch of neighbours.

    A phase of a periodic scan has a bunch of `length` views from each cycle, with wide gaps between. Its own
    bunch would predict a lone view, which then says nothing of how well the gaps are filled.
    """
    longest = int(count * min(share, 1 - share) / FEWEST_HELD_BUNCHES)
    bunches = torch.arange(count) // max(1, min(length, longest))
    return draw(int(bunches[-1]) + 1, seed, share)[bunches]


def bunch_length(numbers: Tensor, measured: Tensor) -> int:
    """Return the mean length of the runs of consecutive views in the frames. Both inputs are `(T, views)`."""
    frames = [own[is_measured].unique() for own, is_measured in zip(numbers, measured, strict=True)]
    runs = sum(int((views.diff() > 1).sum()) + 1 for views in frames if len(views))
    return round(sum(map(len, frames)) / runs)
