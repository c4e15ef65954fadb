"""A data set as a command's input is read as its file would be."""

from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch

import mrlr_torch as mrlr
from mrlr_torch.jobs import sources
from mrlr_torch.jobs.batch.plan import plan
from mrlr_torch.jobs.settings import resolve
from mrlr_torch.pipeline.in_memory import load_scan

pytestmark = pytest.mark.usefixtures("data_cache")

NAME = "gears,size=16"
VIEWS = np.arange(120)


@pytest.mark.parametrize(
    ("flags", "has_truth"),
    [
        ({"window": 50}, True),
        ({"window": 19, "stride": 7, "axis": 8.5}, True),
        ({"window": 10, "stride": 25}, False),
        ({"window": "900deg", "stride": "2000deg"}, False),
        ({"window": 50, "views": "20:120"}, False),
        ({"window": 50, "times": 0.1 * VIEWS}, False),
        ({"window": 50, "angles": 23.0 * VIEWS}, False),
        ({"window": "2s", "times": 0.1}, False),
        ({"phases": 4, "phase": 0.13 * VIEWS % 1}, False),
    ],
)
def test_a_data_set_gets_the_frames_that_its_file_would(flags, has_truth, tmp_path):
    mrlr.save_scan(tmp_path / "scan.npz", mrlr.datasets.load(NAME))
    by_name, from_file = (
        load_scan(*sources.locate(source, resolve(None, flags)))
        for source in (f"dataset:{NAME}", tmp_path / "scan.npz")
    )
    assert torch.equal(by_name.sinogram, from_file.sinogram)
    assert by_name.reference is not None or not has_truth


def test_a_batch_saves_a_data_set_once_for_each_framing(tmp_path):
    name = "dataset:pores-fill,size=16"
    swept = {"weight": [0.1, 0.2, 0.3], "window": [8, 16]}
    with mock.patch.object(sources, "save_scan", side_effect=sources.save_scan) as saving:
        jobs = plan([Path(name)], tmp_path, "npy", swept, False, None, {"before": name})
    saved = [call.args[0] for call in saving.call_args_list]
    assert sorted(path.parent.name for path in saved) == ["before", "window=16", "window=8"]
    assert [job.source.parent.name for job in jobs] == 3 * ["window=8", "window=16"]
