"""The phase, found from the projections."""

import logging
from dataclasses import replace

import numpy as np
import pytest
import torch

import mrlr_torch as mrlr
from tests.scan.scenes import BEAMS, breath, chest, phase_error, scan_of, uneven_phase

VIEWS = 200
TURN, TURNS, GOLDEN = (step * np.arange(VIEWS) for step in (1.8, 9, 111.246))
PHASE, STILL, RAMP = uneven_phase(VIEWS, 12), np.zeros(VIEWS), np.linspace(0, 2, VIEWS)
CLOSE = 0.04  # of a cycle, which is 17 views long


@pytest.mark.parametrize(
    ("beam", "degrees"),
    [*((beam, TURN) for beam in BEAMS), ("parallel", TURN / 2), ("fan", GOLDEN)],
)
def test_uneven_breaths_from_end_inhale(beam, degrees, caplog):
    with caplog.at_level(logging.INFO):
        scan = scan_of(breath(PHASE), degrees, beam, bins=24).phases(5)
    assert phase_error(scan, PHASE) < CLOSE
    assert "end-inhale" in caplog.text


def test_breaths_that_are_at_times_in_step_with_several_turns():
    assert phase_error(scan_of(breath(PHASE), TURNS, "fan").phases(5), PHASE) < 2 * CLOSE


@pytest.mark.parametrize("degrees", [TURN, TURN / 2], ids=["turn", "half"])
def test_motion_that_runs_along_the_rays_at_one_angle(degrees):
    def sliding(depth):
        return np.array([(0, 0, 0, 0.8, 1), (0.2 * depth, 0.1, 0, 0.2, 1)])

    assert phase_error(scan_of(breath(PHASE), degrees, scene=sliding).phases(5), PHASE) < 2 * CLOSE


def test_without_a_pause_inhaling_is_where_the_views_attenuate_least():
    depths = 0.5 + 0.5 * np.cos(2 * np.pi * PHASE)
    assert phase_error(scan_of(depths, TURN).phases(5), PHASE) < CLOSE
    assert phase_error(scan_of(1 - depths, TURN).phases(5), PHASE + 0.5) < 2 * CLOSE


def test_a_chest_that_is_wider_than_the_detector():
    assert phase_error(scan_of(breath(PHASE), TURN, "fan", reach=0.6).phases(5), PHASE) < CLOSE


def test_masked_views_keep_their_time():
    kept = np.arange(VIEWS) % 23 != 5
    scan = scan_of(breath(PHASE), TURN)
    scan = replace(scan, sinogram=scan.sinogram * torch.tensor(kept)[:, None])
    assert phase_error(scan.reweighted(torch.tensor(kept)[None]).phases(5), PHASE[kept]) < CLOSE


def test_a_flickering_source():
    scan = scan_of(breath(PHASE), TURN, "cone", bins=24)
    scan = replace(scan, sinogram=scan.sinogram + 0.03 * torch.randn(VIEWS, 1, 1))
    assert phase_error(scan.phases(5), PHASE) < CLOSE


def gear(depth):
    teeth = [(0.7 * np.cos(a), 0.7 * np.sin(a), 0, 0.1, 2) for a in np.arange(9) * 2 * np.pi / 9]
    return np.array([(0, 0, 0, 0.8, 1), *teeth])


@pytest.mark.parametrize("degrees", [TURN, TURNS, GOLDEN], ids=["turn", "turns", "golden"])
@pytest.mark.parametrize(
    ("depths", "scene", "noise", "reach"),
    [
        (STILL, chest, 0, 1),
        (STILL, chest, 0, 0.5),
        (STILL, chest, 1, 1),
        (STILL, gear, 0.003, 0.6),
        (RAMP, chest, 0, 1),
        (RAMP > 1, chest, 0.01, 1),
    ],
    ids=["still", "truncated", "noise", "gear", "drift", "jump"],
)
def test_no_period(degrees, depths, scene, noise, reach):
    with pytest.raises(mrlr.InputError, match="show no period"):
        scan_of(depths, degrees, "fan", noise=noise, scene=scene, reach=reach).phases(5)


@pytest.mark.parametrize("views", [1, 5, 16, 40])
def test_short_and_blank_scans(views):
    scan = scan_of(STILL[:views], TURN[:views])
    for values in (scan.sinogram, 0 * scan.sinogram):
        with pytest.raises(mrlr.InputError, match="show no period"):
            replace(scan, sinogram=values).phases(2)


def test_the_phase_in_a_half_fan():
    scan = scan_of(breath(PHASE), TURN, "cone", bins=40)
    geometry = replace(scan.geometry, bins=24, axis_offset_bins=-8.0)
    assert phase_error(mrlr.Scan(scan.sinogram[..., 16:], geometry).phases(5), PHASE) < 2 * CLOSE


@pytest.mark.parametrize("roundness", [0, 1])
def test_matter_that_circles_is_warned_of(roundness, caplog):
    def circling(turn):
        return np.array(
            [(0, 0, 0, 0.8, 1), (0.15 * np.cos(turn), 0.15 * roundness * np.sin(turn), 0, 0.2, 1)]
        )

    scan_of(2 * np.pi * 14 * np.arange(VIEWS) / VIEWS, TURN, scene=circling).phases(5)
    assert ("go round" in caplog.text) == bool(roundness)
