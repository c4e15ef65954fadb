"""The scoreboard fails on each kind of loss, and on nothing else."""

import math

import pytest

from benchmarks import scoreboard
from mrlr_torch.datasets.generated import EXPERIMENTS

ROW = {
    "error": 0.1,
    "displacement_error": 0.5,
    "event_time_error": math.nan,
    "ran_as": "motion",
    "warnings": "12 of 96 views are left over",
    "failure": "",
}
THEN = scoreboard.line_of([ROW | {"error": error} for error in (0.099, 0.101)])
FALLBACK = {"ran_as": "mrlr-tv", "displacement_error": math.nan}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"error": 0.1049}, None),
        ({"error": 0.05, "warnings": ""}, None),
        ({"warnings": "3 of 100 views are left over"}, None),
        ({"error": 0.1051}, "the error has grown"),
        ({"displacement_error": 0.52}, "the displacement error has grown"),
        ({"displacement_error": math.nan}, "no displacement error any more"),
        (FALLBACK, "it now runs as mrlr-tv"),
        ({"warnings": "do not trust the frames"}, "it now warns"),
        ({"error": math.nan, "ran_as": "", "failure": "it diverged"}, "a failure: it diverged"),
    ],
)
def test_losses(changes, words, tmp_path):
    scoreboard.write({("scan", "motion"): THEN}, tmp_path / "table.csv")
    then = scoreboard.read(tmp_path / "table.csv")["scan", "motion"]
    found = scoreboard.losses("motion", scoreboard.line_of([ROW | changes]), then)
    assert words in found[0] if words else not found


def test_the_end_of_a_fallback_is_no_loss():
    assert not scoreboard.losses("motion", THEN, scoreboard.line_of([ROW | FALLBACK]))


def test_a_loss_counts_only_if_other_roundings_have_it_too(monkeypatch):
    lines = {
        name: scoreboard.line_of([ROW | {"error": error}])
        for name, error in {"worse": 0.2, "same": 0.1}.items()
    }
    tipped, lost = ("tipped", "motion"), ("lost", "motion")
    monkeypatch.setattr(scoreboard, "measure", lambda *_: {tipped: lines["same"], lost: lines["worse"]})
    board = scoreboard.retried(
        dict.fromkeys([tipped, lost], lines["worse"]), {tipped: THEN, lost: THEN}, 0, 1
    )
    assert [line["error"] for line in board.values()] == [0.1, 0.2]


def test_the_table_has_every_row():
    rows = {
        (scan, method)
        for scan in EXPERIMENTS
        for method in scoreboard.METHODS
        if scoreboard.applies(scan, method)
    }
    assert scoreboard.read(scoreboard.TABLE).keys() == rows
    assert sum(method == "events" for _, method in rows) >= 25


@pytest.mark.slow
def test_a_worse_method_fails_the_run(tmp_path, monkeypatch, capsys):
    words = ["grains-static", "--workers", "1", "--table", str(tmp_path / "table.csv")]
    assert scoreboard.main([*words, "--record", "--repeats", "2"]) == 0 and scoreboard.main(words) == 0
    monkeypatch.setitem(scoreboard.METHODS, "default", "fbp")
    assert scoreboard.main(words) == 1 and "the error has grown" in capsys.readouterr().out
