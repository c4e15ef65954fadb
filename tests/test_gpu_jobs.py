"""Whole jobs on a GPU against the CPU. Without one, test_standin.py runs them on the stand-in device."""

import signal
from pathlib import Path

import numpy as np
import pytest
import torch

import mrlr_torch as package
from mrlr_torch.io.write import read_result
from mrlr_torch.priors import spectrum
from tests.corrections import scenes as flawed
from tests.operators.exact import distance
from tests.pipeline import scenes
from tests.scan import scenes as breathing

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")

GIVEN = "--method mrlr-tv --weight 4e-4 --tv-weight 5e-4 --time-weight 7e-4"


@pytest.fixture(autouse=True)
def inputs(mrlr, mri, hasty_motion, monkeypatch, caplog):
    monkeypatch.setattr(spectrum, "EIGH_BYTES", 0)  # it would leave these tiny limits nothing
    scenes.write("cone.npz", scenes.scan("cone", (8, 12, 12), 3, 8))
    scenes.write("tall.npz", scenes.scan("cone", (48, 12, 12), 2, 6))
    scenes.write("fan.npz", package.phantom.simulate(size=16, views=40, step_deg=23.0, window=10, beam="fan"))
    views = flawed.noisy(flawed.body(20, speed=0.1).sinogram(degrees := np.arange(90) * 4.0, 32))
    views[:, 11] += 0.05
    views[40, 20], views[70] = 3, 0
    np.savez("flawed.npz", sinogram=views, angles_deg=degrees)
    phase = breathing.uneven_phase(120, 9)
    cycle = breathing.scan_of(breathing.breath(phase), np.arange(120) * 3.0, "parallel", 16)
    scenes.write("breath.npz", cycle, pixel_size=2 / 16, phase=phase % 1)
    yield
    assert not [record for record in caplog.get_records("call") if record.getMessage().startswith("using ")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "limit"),
    [
        ("cone.npz --iterations 5 --report", 1e-3),  # short, since --quick runs the first case
        ("cone.npz --iterations 15 --report", 1e-3),
        ("fan.npz", 1e-3),
        ("flawed.npz --window 30 --iterations 10", 1e-3),
        ("fan.npz --method motion --iterations 10 --report", 0.03),
        ("cone.npz --method motion --weight 0.001 --iterations 5", 0.03),
        ("breath.npz --phases 4 --iterations 10", 1e-3),
        ("breath.npz --phases 4 --method fbp", 1e-4),
        ("cone.npz --method fbp --report", 1e-4),
        (f"cone.npz --axis-lean 10 {GIVEN} --iterations 5", 1e-3),
        ("fan.npz --method lps --iterations 10", 1e-3),
        ("fan.npz --method events --before fan.npz --weight 1e-4 --sudden always --iterations 5", 0.03),
        ("fan.npz --method llr --weight 0.02 --shifts 2 --span 2 --iterations 10", 1e-3),
        ("fan.npz --method ftvnnr --weight 0.1 --solver pdfp --iterations 10", 1e-3),
        ("mri.npz --iterations 10 --report", 1e-3),
        (f"tall.npz {GIVEN} --memory 4MB --iterations 5 --report", 0.05),
        ("tall.npz --memory 1MB --method fbp", 1e-4),
    ],
)
def test_a_job_gives_what_it_gives_on_the_cpu(flags, limit, mrlr):
    replies = [mrlr(f"reconstruct {flags} -o {name}.h5 --device {name}") for name in ("cuda", "cpu")]
    assert [reply.code for reply in replies] == [0, 0], replies[0].err
    assert "running on cuda:0 (" in replies[0].err and "running on the CPU" in replies[1].err
    assert ("with the triton projector" in replies[0].err) != flags.startswith("mri")
    assert ("piece 2 of" in replies[0].err) == ("--memory" in flags)
    gpu, cpu = read_result("cuda.h5"), read_result("cpu.h5")
    assert distance(torch.tensor(gpu.image), torch.tensor(cpu.image)) < limit
    if "fbp" not in flags:
        assert gpu.settings["weight"] == pytest.approx(cpu.settings["weight"], rel=0.02 + 10 * limit)


@pytest.mark.slow
@pytest.mark.parametrize(("first", "second"), [("cuda", "cuda"), ("cuda", "cpu"), ("cpu", "cuda")])
def test_a_stopped_job_goes_on_on_either_device(first, second, mrlr, signal_at):
    command = "reconstruct fan.npz --iterations 20 -o"
    with signal_at(signal.SIGTERM, 4):
        assert mrlr(f"{command} parts.npy --device {first}").code != 0
    assert mrlr(f"{command} parts.npy --device {second} --resume").code == 0
    assert mrlr(f"{command} whole.npy --device cpu").code == 0
    assert distance(*(torch.tensor(np.load(name)) for name in ("parts.npy", "whole.npy"))) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("checkpoint", [False, True])
def test_training_on_a_batch_and_the_saved_network(checkpoint, mrlr):
    scans, losses = package.ScanBatch(package.phantom.PhantomDataset(3, sizes=[8], frames=[3], views=[4])), []
    for device in "cuda", "cpu":
        torch.manual_seed(0)
        prior = package.MRLR(torch.nn.Parameter(torch.full((2, 2), 0.1)), patch=2) + package.TV(0.01, 0.01)
        block = package.nn.Block(torch.nn.Conv2d(1, 1, 3, padding=1))
        network = package.nn.Unrolled(None, prior, 3, block=block, normalise=True, checkpoint=checkpoint).to(
            device
        )
        optimiser = torch.optim.Adam(network.parameters(), 1e-2, foreach=False)
        for seed in range(2):
            kept, held = scans.to(device).hold_out(seed, 0.3)
            optimiser.zero_grad()
            (loss := package.nn.held_out_loss(network(kept), held)).backward()
            optimiser.step()
        package.save_network(f"{device}.npz", network)
        losses.append(loss.item())
    assert losses[0] == pytest.approx(losses[1], rel=1e-3)


@pytest.mark.slow
def test_a_comparison(mrlr):
    assert mrlr("compare fan.npz --methods fbp,glr,tv --iterations 5 -o figure.png").code == 0
    assert Path("figure.png").exists()
