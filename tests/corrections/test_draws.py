"""A quick part of benchmarks/harm.py, on scans that it does not draw."""

import numpy as np
import pytest

import mrlr_torch as mrlr
from mrlr_torch.errors import collecting_warnings
from tests.corrections.draws import Draw, attempt, warns_of_a_flaw, yardstick
from tests.corrections.scenes import scan_of

SMALL = [draw for draw in map(Draw.of, range(2000, 2040)) if draw.rows == 1 and draw.size <= 64][:12]


@pytest.mark.parametrize("seed", [457, 1241, 1289])
def test_the_wobbling_wall_of_a_tube_in_an_offset_scan_is_no_bad_pixel(seed, tmp_path):
    Draw.of(seed).write(tmp_path / "scan.npz")
    assert "bad-pixels" not in mrlr.run(mrlr.load(tmp_path / "scan.npz"), mrlr.Method(name="fbp")).notes


@pytest.mark.slow
@pytest.mark.parametrize("draw", SMALL, ids=lambda draw: f"{draw.seed} {draw.kind}")
def test_a_flawless_scan_is_not_harmed_and_a_flaw_is_mended_or_warned_of(draw):
    clean = attempt(draw)
    assert not clean.notes.keys() & {
        "lost-views",
        "starved-rays",
        "bad-pixels",
        "zingers",
        "drift",
        "stripes",
    }
    flawed = draw.flawed()
    outcome = attempt(flawed)
    assert outcome.error < 1.25 * yardstick(flawed) or warns_of_a_flaw(flawed, outcome.warnings)


def test_a_warning_excuses_only_the_flaw_that_it_names(tmp_path):
    draw = Draw.of(2013).flawed()  # a wide sample, in which no air shows the beam's drift
    draw.write(tmp_path / "scan.npz")
    with collecting_warnings() as warnings:
        mrlr.run(mrlr.load(tmp_path / "scan.npz"), mrlr.Method(name="fbp"))
    assert warns_of_a_flaw(draw, warnings)
    assert not warns_of_a_flaw(draw.flawed("stripes", "zingers"), warnings)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1126, 1246, 30])
def test_a_wide_cell_that_floods_during_its_frame_does_not_darken_the_image(seed):
    assert attempt(Draw.of(seed)).error < attempt(Draw.of(seed), "none").error


@pytest.mark.parametrize(("seed", "columns"), [(1089, "38, 73"), (1038, "7, 32"), (1212, "28, 40")])
def test_bad_pixels_are_found_on_an_edge_in_a_flat_projection_and_while_a_cell_floods(seed, columns):
    draw = Draw.of(seed).flawed()
    scan = scan_of(
        -np.log(draw.counts()[:, 0] / draw.photons), draw.degrees, source=draw.source, offset=draw.shift
    )
    assert mrlr.run(scan, mrlr.Method(name="fbp")).notes["bad-pixels"].endswith(columns)
