"""Read each view's phase in a periodic motion, as a file or a user gives it."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from mrlr_torch.errors import InputError
from mrlr_torch.io.read.angles import read_list
from mrlr_torch.io.read.recording import Recording
from mrlr_torch.io.read.text import PHASE
from mrlr_torch.io.read.tree import require_real, whole
from mrlr_torch.scan.phase import require_phase, wrapped

log = logging.getLogger(__name__)


def read_phase(source: Any, recording: Recording, views: Sequence[int]) -> np.ndarray | None:
    """Return each view's phase in [0, 1), from the option `source` or else the file, if either has it.

    `views` has the number of views in each frame.
    """
    if source is not None:
        images = 0 if recording.projected is None else recording.projected.size
        return _of_each_view(read_list(source, PHASE, {sum(views), images})[0], recording, views)
    try:
        return None if recording.phase is None else _of_each_view(whole(recording.phase), recording, views)
    except InputError as error:  # the word has other meanings, and most runs need no phase
        log.warning("ignoring the array 'phase': %s", error)
        return None


def _of_each_view(values: np.ndarray, recording: Recording, views: Sequence[int]) -> np.ndarray:
    require_real("the phase", values)
    values = values.astype(np.float64).squeeze()
    if recording.projected is not None and values.size == recording.projected.size:
        values = values.ravel()[recording.projected]
    if values.size != sum(views) or (values.ndim > 1 and len(views) not in (1, len(values))):
        raise InputError(
            f"the phase has shape {values.shape} but the sinogram has {sum(views)} views in "
            f"{len(views)} frame(s); give one phase for each view, as a list or as (frames, views)"
        )
    phase = torch.from_numpy(values.ravel())
    require_phase(phase[phase != 1])  # a table may have rounded 0.9996 up to 1
    return wrapped(phase).numpy()
