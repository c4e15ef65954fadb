"""A trained network is saved without pickles, and is then a method like any other."""

import json
import zipfile
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

import mrlr_torch as mrlr
from mrlr_torch.errors import collecting_warnings
from mrlr_torch.io.write import read_result
from mrlr_torch.nn import Block, Unrolled
from tests.operators.exact import distance
from tests.pipeline import scenes

PLAIN = {"corrections": "none"}


class UNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.down = nn.Sequential(nn.Conv2d(1, 2, 3, padding="same"), nn.BatchNorm2d(2), nn.Dropout())
        self.up, self.gain = nn.Conv2d(4, 1, 1), nn.Parameter(torch.tensor(0.001))

    def forward(self, x):
        fine = self.down(x).relu()
        coarse = functional.interpolate(functional.max_pool2d(fine, 2), size=x.shape[-2:])
        return self.gain * self.up(torch.cat([fine, coarse], dim=1))[..., : x.size(-1)] * torch.ones(1)


def network(iterations=10, **options):
    torch.manual_seed(0)
    prior = mrlr.MRLR(nn.Parameter(torch.full((3,), 1e-3)), patch=[(4,), 4, 2], shifts=2) + mrlr.TV(
        1e-3, 2e-3
    )
    return Unrolled(None, prior, iterations, **{"block": Block(UNet())} | options).eval()


def polisher():
    """It moves its start only a little."""
    made = network(2)
    made.log_steps.data[:, 0] -= 4
    return made


def scan():
    return mrlr.phantom.simulate(size=24, views=40, window=10, step_deg=23.0)


@pytest.mark.parametrize(
    "make",
    [
        network,
        lambda: network(2, block=[nn.Conv2d(4, 4, 1), nn.PReLU()], residual=False, normalise=True),
        lambda: Unrolled(scan().operator(), mrlr.LPlusS() + mrlr.Denoiser(Block(UNet())), 2).eval(),
        lambda: Unrolled(
            None, 2 * mrlr.TV(0.01 * torch.rand(24, 24), 0.1, periodic=True), 2, nonnegative=False
        ),
    ],
)
def test_a_file_gives_the_same_network_and_holds_no_pickle(make, tmp_path):
    mrlr.save_network(path := tmp_path / "model.npz", original := make())
    assert mrlr.load_network(path)(scan()).equal(original(scan()))
    with np.load(path, allow_pickle=False) as archive:
        assert all(isinstance(archive[name], bytes | np.ndarray) for name in archive)
    assert "UNet" not in zipfile.ZipFile(path).read("record.json").decode()
    with pytest.raises(mrlr.InputError, match="exists"):
        mrlr.save_network(path, original)


def test_shared_frozen_and_unused_parameters_stay_so(tmp_path):
    class Twice(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer, self.spare = nn.Conv2d(1, 1, 3, padding=1), nn.Linear(2, 2)
            self.kernels = nn.Parameter(torch.rand(1, 1, 1, 1))

        def forward(self, x):
            return 0.01 * functional.conv2d(self.layer(self.layer(x).tanh()), self.kernels)

    original = network(2, block=[Block(Twice())] * 2)
    original.block[0].network.layer.bias.requires_grad_(False)
    mrlr.save_network(tmp_path / "model.npz", original)
    both = original, mrlr.load_network(tmp_path / "model.npz")
    for each in both:
        each(scan()).square().sum().backward()
        torch.optim.SGD(each.parameters(), 1e-4).step()
    assert sorted((p.numel(), p.requires_grad) for p in both[0].parameters()) == sorted(
        (p.numel(), p.requires_grad) for p in both[1].parameters()
    )
    assert distance(both[1](scan()), both[0](scan())) < 1e-6


def test_learned_coil_maps_are_saved(tmp_path):
    A = mrlr.CartesianMRI(nn.Parameter(torch.randn(2, 8, 8, dtype=torch.cfloat)), torch.ones(3, 8, 8))
    mrlr.save_network(tmp_path / "model.npz", Unrolled(A, iterations=2))
    assert mrlr.load_network(tmp_path / "model.npz").get_parameter("operator.maps").equal(A.maps)


def test_a_start_that_is_no_method_with_a_prior_is_refused(tmp_path):
    with pytest.raises(mrlr.InputError, match="to start a network from 'fbp'"):
        mrlr.save_network(tmp_path / "model.npz", Unrolled(), after="fbp")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("old", "new"), [('"nn.Conv2d"', '"os.system"'), ("torch.cat", "torch.load"), ('"relu"', '"numpy"')]
)
def test_a_file_that_names_anything_else_is_refused(old, new, tmp_path):
    mrlr.save_network(tmp_path / "good.npz", network())
    with zipfile.ZipFile(tmp_path / "good.npz") as good, zipfile.ZipFile(tmp_path / "bad.npz", "w") as bad:
        assert old.encode() in good.read("record.json")
        for name in good.namelist():
            bad.writestr(name, good.read(name).replace(old.encode(), new.encode()))
    with pytest.raises(mrlr.InputError, match=r"bad\.npz"):
        mrlr.load_network(tmp_path / "bad.npz")


def test_run_applies_it_alone_or_after_its_method(tmp_path):
    s = scan()
    mrlr.save_network(tmp_path / "alone.npz", network())
    mrlr.save_network(tmp_path / "after.npz", polisher(), after="tv")
    with collecting_warnings() as warnings:
        alone, after = (
            mrlr.run(s, mrlr.Method(model=tmp_path / f"{n}.npz", **PLAIN)) for n in ("alone", "after")
        )
    first = mrlr.run(s, mrlr.Method(name="tv", **PLAIN)).image
    assert (alone.method.name, after.method.name, warnings) == ("network", "tv", [])
    assert (
        distance(alone.image, network()(s)) < 1e-6
        and distance(after.image, polisher()(s, start=first)) < 1e-6
    )
    assert mrlr.run(s, after.method).image.equal(after.image)
    assert mrlr.run(s, mrlr.Method(model=network().train(), **PLAIN)).image.equal(alone.image)


def test_it_gets_the_corrections():
    s = mrlr.phantom.simulate(size=32, views=120, window=40, step_deg=9.1, noise=0.005)
    spoiled = replace(s, sinogram=s.data + 30 * (torch.rand(s.data.shape) < 0.003))
    mended, left = (mrlr.run(spoiled, mrlr.Method(model=network(), corrections=c)) for c in ("auto", "none"))
    assert "zingers" in mended.notes
    assert distance(mended.image, s.reference) < 0.7 * distance(left.image, s.reference)


@pytest.mark.parametrize("name", ["auto", "tv"])
def test_a_scan_in_other_units_is_warned_of_unless_it_normalises(name):
    dim = replace(s := scan(), sinogram=s.data / 3000)
    for normalise in False, True:
        made = network(normalise=normalise) if name == "auto" else polisher()
        made.normalise = normalise
        with collecting_warnings() as warnings:
            mrlr.run(dim, mrlr.Method(name=name, model=made, **PLAIN))
        assert any("do not trust its image" in each for each in warnings) != normalise


@pytest.mark.slow
@pytest.mark.parametrize(("beam", "after"), [("parallel", None), ("cone", None), ("cone", "mrlr-tv")])
def test_pieces_agree_with_the_whole(beam, after, tmp_path, caplog):
    source, made = (
        scenes.write(tmp_path / "scan.npz", scenes.scan(beam)),
        network(30, block=None, normalise=True),
    )
    mrlr.save_network(tmp_path / "model.npz", polisher() if after else made, after=after)
    settings = PLAIN | {"model": tmp_path / "model.npz"} | (scenes.WEIGHTS if after else {})
    with caplog.at_level("INFO"):
        mrlr.run_file(source, tmp_path / "whole.h5", settings)
        mrlr.run_file(source, tmp_path / "pieces.h5", settings | {"memory": "24MB" if after else "48MB"})
    whole, pieces = (read_result(tmp_path / f"{name}.h5") for name in ("whole", "pieces"))
    assert "piece 2 of" in caplog.text and "do not trust" not in caplog.text
    assert scenes.differences(pieces.image, whole.image)[0] < 0.05
    assert pieces.settings["model"] == str(tmp_path / "model.npz")


@pytest.mark.slow
def test_the_command_and_a_batch_that_sees_a_new_network(mrlr, tmp_path):
    from mrlr_torch import save_network

    save_network("model.npz", network())
    assert mrlr("reconstruct scan.npz --model model.npz -o alone.npy").code == 0
    images = []
    for made in network(), network(3):
        save_network("model.npz", made, overwrite=True)
        reply = mrlr("batch scan.npz --model model.npz -o results --format npy --workers 1")
        images.append(np.load(next((tmp_path / "results").glob("*.npy"))))
    assert np.allclose(images[0], np.load("alone.npy"), atol=1e-5)
    assert reply.code != 0 or not np.allclose(*images, atol=1e-3)
    assert "model" in reply.err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--method network", "give its file with --model"),
        ("--model missing.npz", "missing.npz"),
        ("--model scan.npz", "no network that"),
        ("--model pickled.pt", "no network that"),
        ("--model newer.npz", "upgrade mrlr-torch"),
        ("--model frames.npz", "its block cannot take images of"),
        ("--model frames.npz --method fbp", "to start a network from"),
    ],
)
def test_the_command_names_what_is_wrong(flags, cause, mrlr):
    from mrlr_torch import save_network

    save_network("frames.npz", Unrolled(block=nn.Conv2d(77, 77, 1)))
    torch.save(Unrolled(), "pickled.pt")
    with zipfile.ZipFile("newer.npz", "w") as file:
        file.writestr("record.json", json.dumps({"format_version": 3, "record": {"network_format": 3}}))
    assert cause in mrlr(f"reconstruct scan.npz -o out.npy {flags}").refusal()
