"""The method `best` takes the model in time that the sample has, and no other."""

import logging
import math

import pytest
import torch

import mrlr_torch as mrlr
from mrlr_torch.io.write import read_result
from mrlr_torch.methods.motion import stages
from tests.pipeline import scenes


@pytest.mark.parametrize(
    ("name", "winner", "arrays"),
    [
        ("gears", "motion", {"motion", "displacement", "displacement_error", "strain"}),
        ("grains-appear", "events", {"event_time"}),
        ("contrast-diffuse", "mrlr-tv", {"displacement", "displacement_error", "strain"}),
        ("grains-static", "mrlr-tv", set()),
    ],
)
@pytest.mark.slow
def test_the_winner_is_what_it_would_be_alone(name, winner, arrays, caplog):
    scan = mrlr.datasets.load(f"{name},size=32")
    with caplog.at_level(logging.INFO):
        outcome = mrlr.run(scan, mrlr.Method(name="best"))
    assert outcome.method.name == winner
    assert outcome.fields().keys() == arrays
    assert outcome.notes["best"] in caplog.messages
    assert "no displacement" not in caplog.text
    torch.testing.assert_close(outcome.image, mrlr.run(scan, mrlr.Method(name=winner)).image)


@pytest.mark.slow
@pytest.mark.parametrize("moves", [True, False])
def test_in_pieces(moves, tmp_path, monkeypatch, hasty_motion, caplog):
    """The hasty fit proves nothing, so the test decides for it."""
    monkeypatch.setattr(stages, "LEAST_MOTION", 0 if moves else math.inf)
    monkeypatch.setattr(stages, "wins", lambda *_: moves)
    source = scenes.write(tmp_path / "scan.npz", scenes.scan("parallel"))
    with caplog.at_level(logging.INFO):
        row = mrlr.run_file(
            source, tmp_path / "out.h5", {"method": "best", "memory": "40MB", "rows": ":", "iterations": 30}
        )
    assert "too large to solve at once" in caplog.text
    assert (row["method"] == "motion") == moves
    arrays = read_result(tmp_path / "out.h5").extras
    assert ("motion" in arrays) == moves and "displacement" in arrays
    assert float(row["error"]) < 0.15


def test_a_weight_is_refused():
    with pytest.raises(mrlr.InputError, match="suits one method"):
        mrlr.run(mrlr.datasets.load("gears,size=16"), mrlr.Method(name="best", weight=0.1))
