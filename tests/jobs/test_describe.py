"""What `mrlr info` says before a long run."""

from pathlib import Path

import numpy as np
import pytest

from mrlr_torch.jobs import duration
from mrlr_torch.jobs.describe import describe
from mrlr_torch.jobs.settings import resolve
from tests.measuring import discs


def facts(folder, step_deg=111.246, count=128, **settings):
    sinogram, angles = discs.views(step_deg=step_deg, count=count)
    np.savez(folder / "scan.npz", sinogram=sinogram, angles_rad=angles)
    return dict(describe(Path(folder / "scan.npz"), resolve(None, settings)))


@pytest.mark.parametrize(
    ("step_deg", "window", "repeat"),
    [
        (15, 12, True),  # half a turn a frame
        (45, 8, True),
        (15.5, 12, False),
        (111.246, 8, False),
        (1, 8, False),
        (15, 4, False),  # three frames fill a half turn
        (180 / 64, 64, False),  # each frame is sampled fully
        (15, 128, False),  # one frame
    ],
)
def test_angles_that_repeat_are_named(step_deg, window, repeat, tmp_path):
    assert ("angles repeat" in facts(tmp_path, step_deg, window=window, method="fbp")) == repeat


def test_the_time_is_the_trials_for_all_iterations_and_frames(tmp_path, monkeypatch):
    monkeypatch.setattr(duration, "TRIAL_VOXELS", 4 * 32**2)
    monkeypatch.setattr(duration, "_seconds_of_a_pass", lambda _, trial: 0.5 * trial.sequence_shape[0])
    given = {"window": 8, "method": "tv", "weight": 1e-4, "device": "cpu"}
    assert facts(tmp_path, **given, iterations=30)["time"] == "about 4 minutes on cpu"
    assert facts(tmp_path, **given, iterations=9000, tolerance=0)["time"] == "about 20 hours on cpu"
