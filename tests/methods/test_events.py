"""Still scans and events, on pores that fill at known times."""

import signal

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import mrlr_torch as package
from mrlr_torch import InputError, Method, run
from mrlr_torch.io.read.reference_scan import digest_of_reference
from mrlr_torch.io.write import read_result
from mrlr_torch.methods.events.steps import Steps
from tests.geometry.orbits import error, picture
from tests.methods.insitu import CONTRAST, Rock, arrays, frames_of, scan_of

FLAT = (1, 32, 32)
GIVEN = "--weight 1e-5 --tv-weight 1e-4 --time-weight 2e-4"


def still(balls, shape=FLAT):
    return torch.tensor(picture(shape, balls=balls)).float().squeeze(0)


def test_steps_are_found_in_clean_frames():
    when = torch.arange(10.0)
    frames = torch.stack(
        [1 + 0 * when, 1 + 2 * (when > 3), 3 * (when > 1) - 3.0 * (when > 5), 0.1 * (when > 4)], 1
    )
    steps = Steps.of(frames[:, None], when, 0)
    assert_allclose(steps.first_times()[0], [np.nan, 3.5, 1.5, np.nan])
    assert_allclose(steps.at(torch.tensor([-50.0, 50]))[:, 0, :3], frames[[0, -1], :3], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("drains", "stills"), [(False, True), (True, True), (False, False)])
def test_event_times_are_far_finer_than_the_frames(drains, stills, tmp_path):
    scan = scan_of(tmp_path, rock := Rock(drains=drains), FLAT, 192).windows(16)
    given = {"before": still(rock(0)), "after": still(rock(1))} if stills else {}
    outcome, truth = run(scan, Method(name="events", **given)), frames_of(rock, FLAT, 12)
    assert_allclose(
        rock.at_pores(outcome.event_time)[0], np.nan_to_num(192 * rock.fill - 0.5, posinf=np.nan), atol=2
    )
    assert outcome.event_time[truth.std(0) == 0].isfinite().float().mean() < 0.02
    assert error(outcome.image, truth.numpy()) < error(run(scan).image, truth.numpy())
    assert_allclose(rock.at_pores(outcome.image)[-1], rock.at_pores(truth)[-1], atol=CONTRAST / 3)


def test_a_still_sample_has_no_events(tmp_path):
    scan = scan_of(tmp_path, Rock(fills=False), FLAT, 96, noise=0.03).windows(12)
    assert run(scan, Method(name="events")).event_time.isfinite().float().mean() < 0.005


def test_motion_that_is_no_event_costs_no_accuracy():
    scan = package.phantom.simulate(size=32, views=96, step_deg=47.0, window=8)
    ours, plain = (
        error(run(scan, Method(name=name)).image, scan.reference.numpy()) for name in ("events", "mrlr-tv")
    )
    assert ours < 1.03 * plain


@pytest.mark.slow
@pytest.mark.long
def test_a_cone_beam_in_pieces_with_a_still_scan_and_seconds(mrlr):
    rock, shape = Rock(24, solid=True), (24, 24, 24)
    np.savez("series.npz", **arrays(rock, shape, 64, source=150))
    np.savez("dry.npz", **arrays(rock(0), shape, 40, noise=0.003, source=150))
    flags = f"--window 8 --times 0.5 --method events --before dry.npz {GIVEN} --sudden always --iterations 30"
    reply = mrlr("reconstruct series.npz -o x.h5 --memory 30MB --report", flags)
    assert reply.code == 0 and "piece 2 of" in reply.err, reply.err
    times = read_result("x.h5").extras["event_time"]
    assert_allclose(rock.at_pores(times)[0], np.nan_to_num(32 * rock.fill - 0.25, posinf=np.nan), atol=1.5)


@pytest.mark.parametrize("flags", ["", "--memory 12MB"])
def test_event_times_keep_their_precision(flags, mrlr):
    """At 3e7 s, neighbouring numbers of single precision are 2 s apart, which is longer than the scan."""
    found = []
    for start in 0, 3e7:
        np.savez("series.npz", **arrays(Rock(16), (32, 16, 16), 48), times=start + 0.01 * np.arange(48))
        command = f"reconstruct series.npz -o x.h5 --overwrite --window 8 --method events {GIVEN}"
        reply = mrlr(command, "--sudden never --iterations 10 --corrections none", flags)
        assert reply.code == 0 and ("piece" in reply.err) == bool(flags), reply.err
        found.append({name: values - start for name, values in read_result("x.h5").extras.items()})
    assert found[1].keys() == {"event_time", "time"} and np.nanstd(found[0]["event_time"]) > 0.01
    for name, values in found[0].items():
        assert_allclose(found[1][name], values, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mrlr-tv", "tv", "mrlr", "lps"])
def test_each_kind_of_prior_gains_from_stills(name, tmp_path):
    scan, truth = (
        scan_of(tmp_path, rock := Rock(), FLAT, 48, noise=0.04).windows(6),
        frames_of(rock, FLAT, 8).numpy(),
    )
    guided = run(scan, Method(name=name, before=still(rock(0)), after=still(rock(1))))
    assert error(guided.image, truth) < 0.8 * error(run(scan, Method(name=name)).image, truth)
    assert not {"before", "after"} & guided.notes.keys()


@pytest.mark.parametrize("degrees", [0, 130])
def test_a_still_scan_is_aligned(degrees, tmp_path):
    scan, balls = scan_of(tmp_path, rock := Rock(), FLAT, 96).windows(12), rock(0)
    places = (balls[:, 0] + 1j * balls[:, 1]) * np.exp(1j * np.deg2rad(degrees)) + (0.6 - 0.8j)
    balls[:, 0], balls[:, 1], balls[:, 4] = places.real, places.imag, 0.8 * balls[:, 4]
    np.savez(tmp_path / "dry.npz", **arrays(balls, FLAT, 60, noise=0.003))
    outcome = run(scan, Method(name="tv", weight=1, iterations=20, before=tmp_path / "dry.npz"))
    assert error(outcome.image[0], still(rock(0)).numpy()) < 0.12
    shift, *turn, gain = (
        float(word.strip("°")) for word in outcome.notes["before"].split() if word[0].isdigit()
    )
    assert (shift, sum(turn), gain) == (
        pytest.approx(1, abs=0.1),
        pytest.approx(degrees, abs=1),
        pytest.approx(1.25, abs=0.04),
    )


def test_a_still_of_another_sample_is_warned_of_or_harmless(tmp_path, caplog):
    scan = scan_of(tmp_path, Rock(), FLAT, 96).windows(12)
    outcome = run(scan, Method(before=still(Rock(seed=5)(0))))
    truth = frames_of(Rock(), FLAT, 8).numpy()
    assert "however it is placed" in caplog.text or error(outcome.image, truth) < 1.05 * error(
        run(scan).image, truth
    )
    with pytest.raises(InputError, match="is it of this sample"):
        run(scan, Method(before=still([(0, 0, 0, 3, 0.04)])))


def test_a_result_is_a_still_that_is_never_overwritten_and_a_run_goes_on(mrlr, signal_at):
    np.savez("series.npz", **arrays(rock := Rock(16), (1, 16, 16), 48))
    np.savez("dry.npz", **arrays(rock(0), (1, 16, 16), 30))
    assert mrlr("reconstruct dry.npz -o dry.h5 --iterations 20").code == 0
    command = f"reconstruct series.npz --window 8 --method events --before dry.h5 {GIVEN} --sudden always"
    command += " --iterations 20 -o"
    assert mrlr(command, "dry.h5 --overwrite").code == 2
    assert "missing.h5" in mrlr(command.replace("dry", "missing"), "x.npy").refusal()
    with signal_at(signal.SIGTERM, 30):
        assert mrlr(command, "parts.npy").code == 143
    assert mrlr(command, "parts.npy --resume").code == mrlr(command, "whole.npy").code == 0
    for ending in "npy", "event_time.npy":
        assert_allclose(np.load(f"parts.{ending}"), np.load(f"whole.{ending}"), atol=1e-6)


def test_a_square_sinogram_is_no_finished_still(mrlr):
    np.savez("series.npz", **arrays(rock := Rock(), FLAT, 48, step=7.5))
    np.save("views.npy", arrays(rock(0), FLAT, 36, step=10.0, noise=0.003)["projections"][:, 0])
    np.save("image.npy", still(rock(0)).numpy())
    flags = f"series.npz --window 24 {GIVEN} --iterations 20 --angles 0:360 --overwrite --before"
    for command in "reconstruct -o x.npy --method mrlr-tv", "compare --methods mrlr-tv":
        views, image = (mrlr(command, flags, name) for name in ("views.npy", "image.npy"))
        assert views.code == image.code == 0, views.err
        assert "reconstructing the reference" in views.err and "reconstructing the reference" not in image.err
        assert "however it is placed" not in views.err


def test_a_still_in_a_folder_is_known_by_its_values(tmp_path):
    digests = []
    for value in 1, 2, 1:
        np.save(tmp_path / "view.npy", np.full(4, value))
        digests.append(digest_of_reference(tmp_path))
    assert digests[0] == digests[2] != digests[1]


def test_a_still_that_motion_does_not_use_is_warned_of(tmp_path, caplog, hasty_motion):
    scan, image = scan_of(tmp_path, rock := Rock(16), (1, 16, 16), 48).windows(8), still(rock(0), (1, 16, 16))
    for given in {"before": image}, {"after": image}, {"before": image, "after": image}:
        run(scan, Method(name="motion", weight=1e-4, iterations=5, **given))
        assert ("after the series is not used" in caplog.text) == (len(given) == 2)


def test_the_arrays_of_another_method_beside_a_result_are_warned_of(mrlr):
    command = "reconstruct scan.npz -o x.npy --method fbp --overwrite"
    assert "not of this run" not in mrlr(command).err
    np.save("x.event_time.npy", np.ones(3))
    assert "x.event_time.npy beside the result is not of this run" in mrlr(command).err
    assert np.load("x.event_time.npy").sum() == 3
