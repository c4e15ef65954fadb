"""A method and a correction are each added in one place, and then run whole and in pieces."""

import ast
import os
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.ndimage import uniform_filter

import mrlr_torch
from mrlr_torch import TV, InputError, Method
from mrlr_torch.corrections.base import Correction, of_views
from mrlr_torch.corrections.choice import CORRECTIONS
from mrlr_torch.io.write import read_result
from mrlr_torch.methods import CATALOGUE, method
from mrlr_torch.methods.catalogue import load_plugins
from mrlr_torch.methods.recipe import Chosen, Prepared, Recipe, ResultArray
from mrlr_torch.methods.validation import split, wins
from tests.cli.scans import COMMAND
from tests.pipeline import scenes

SCAN = ("parallel", (32, 16, 16), 12, 6)


@pytest.fixture(autouse=True)
def catalogues():
    of_views()  # imports the built-in corrections, which would otherwise be forgotten afterwards
    with mock.patch.dict(CATALOGUE), mock.patch.dict(CORRECTIONS):
        yield


@pytest.fixture
def both(mrlr):
    """The results of the command, whole and in pieces."""

    def run(scan, flags, memory):
        scenes.write("large.npz", scan)
        whole, cut = (
            mrlr("reconstruct large.npz", flags, how) for how in ("-o a.h5", f"-o b.h5 --memory {memory}")
        )
        assert (whole.code, cut.code) == (0, 0) and "piece 2 of" in cut.err and "piece" not in whole.err, (
            cut.err
        )
        return read_result("a.h5"), read_result("b.h5"), cut.err

    return run


def test_a_method_with_a_new_weight_and_a_parameter(mrlr, both):
    @method(
        weights={"weight": 0.3, "change_weight": 1.0},
        parameters={"boost": (1.0, "a factor on the weight in space")},
        reach=(4, 4),
    )
    def boosted(m):
        return TV(m.boost * m.weight, m.change_weight)

    scan = scenes.scan("parallel")
    flags = "--method boosted --weight 2e-4 --change-weight 7e-4 --boost 2,5 --corrections none"
    whole, cut, _ = both(scan, flags, "16MB")
    expected = mrlr_torch.reconstruct(
        scan.operator(), scan.sinogram, TV(5e-4, 7e-4), solver="staggered"
    ).image
    assert_allclose(whole.image, expected, atol=1e-4)
    assert scenes.differences(cut.image, whole.image)[0] < 0.02
    assert cut.settings.items() >= {"boost": 2.5, "change_weight": 7e-4}.items()
    assert "a factor on the weight in space, in boosted (default: 1.0)" in " ".join(
        mrlr("info --help").out.split()
    )
    assert "mrlr has no boost" in mrlr("info scan.npz --method mrlr --boost 2").refusal()
    assert "boost must be a number" in mrlr("info scan.npz --method boosted --boost much").refusal()

    chosen = mrlr_torch.run(
        mrlr_torch.load("scan.npz").windows(12), Method(name="boosted", iterations=5)
    ).method
    assert chosen.boost == 1 and chosen.change_weight > 0 and replace(chosen, boost=3).boost == 3
    with pytest.raises(TypeError, match="'bost'"):
        Method(name="boosted", bost=2)


@pytest.mark.parametrize("declared", [{}, {"reach": lambda m: (m.radius, m.radius)}], ids=["usual", "own"])
def test_a_direct_method_gets_its_halo(declared, both):
    @method(weights={}, parameters={"radius": (1, "of the mean")}, modalities=["X-ray"], **declared)
    def smooth_fbp(scan, m):
        image = mrlr_torch.fbp(scan.geometry, scan.sinogram, pad=False)
        return torch.from_numpy(uniform_filter(image.numpy(), 2 * m.radius + 1))

    whole, cut, said = both(
        scenes.scan(*SCAN), "--method smooth-fbp --radius 2", "2MB" if declared else "11MB"
    )
    assert "slabs" in said and (not declared or "blocks" in said)
    assert_allclose(cut.image, whole.image, atol=1e-5)


class Trends(Recipe):
    """It fits a static image beforehand, chooses a parameter, and fits a line to each pixel afterwards."""

    arrays = (
        ResultArray("slope", per_frame=False),
        ResultArray("departure"),
        ResultArray("static", False, prepared=True),
    )

    def prepare(self, setup, context):
        joined = setup.scan.joined()
        static = mrlr_torch.reconstruct(joined.operator(), joined.data, TV(2e-4), iterations=30).image[0]
        return Prepared(
            replace(setup, centre=static.expand(context.shape)), self.method, {"static": lambda: static}
        )

    def on_piece(self, setup, prepared):
        return replace(setup, centre=prepared("static").expand(setup.scan.sequence_shape))

    def choose(self, setup, context):
        method = super().choose(setup, context).method
        kept, held = split(setup.scan, method.backend)
        frames = Trends(method).minimise_on(kept, setup, context)
        halved = wins(context.journal, "the gain", held.score("half", frames / 2), held.score("all", frames))
        return Chosen(replace(method, gain="half" if halved else "all"), {"unit": 2.0})

    def solve(self, setup, context):
        assert self.method.gain == "all"
        solution = super().solve(setup, context)
        frames = solution.image
        times = torch.arange(len(frames)) - (len(frames) - 1) / 2
        slope = context.shared["unit"] * torch.tensordot(times, frames, 1) / times.square().sum()
        return replace(solution, arrays={"slope": slope, "departure": frames - setup.centre})


def test_a_method_with_its_own_fits_and_arrays(mrlr, both):
    @method(
        weights={"weight": 0.3, "time_weight": 1.0},
        parameters={"gain": ("auto", "on the frames")},
        choices={"gain": ("auto", "half", "all")},
        reach=(4, 4),
        recipe=Trends,
    )
    def trends(m):
        return TV(m.weight, m.time_weight)

    flags = "--method trends --weight 2e-4 --time-weight 4e-4 --iterations 40 --corrections none"
    whole, cut, _ = both(scenes.scan("parallel"), f"{flags} --report", "20MB")
    for result in whole, cut:
        frames = result.image.reshape(len(result.image), -1)
        slope = np.polyfit(np.arange(len(frames)), frames, 1)[0].reshape(result.image.shape[1:])
        assert_allclose(result.extras["slope"], 2 * slope, atol=1e-5)
        assert_allclose(result.extras["departure"], result.image - result.extras["static"], atol=1e-5)
        assert result.settings["gain"] == "all"
        assert [(each["question"], each["won"]) for each in result.verdicts] == [("the gain", False)]
    assert scenes.differences(cut.image, whole.image)[0] < 0.1
    assert scenes.differences(cut.extras["static"][None], whole.extras["static"][None])[0] < 0.3
    assert "slope" in Path("b.html").read_text(encoding="utf-8")

    assert mrlr("reconstruct scan.npz --window 12 -o x.npy", flags).code == 0
    assert np.load("x.slope.npy").shape == np.load("x.npy").shape[1:]
    assert "x.slope.npy: the file exists" in mrlr("reconstruct scan.npz -o x.tif", flags).refusal()
    assert "did you mean 'half'" in mrlr("info scan.npz --method trends --gain halve").refusal()


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({}, "declares slope, but has not given it"),
        ({"slope": torch.ones(3)}, r"has shape \(3,\), not \(16, 16\)"),
    ],
)
def test_an_array_that_is_not_as_declared_is_refused(arrays, message):
    class Careless(Recipe):
        arrays = (ResultArray("slope", per_frame=False),)

        def solve(self, setup, context):
            return replace(super().solve(setup, context), arrays=arrays)

    @method(weights={"weight": 1.0}, recipe=Careless)
    def careless(m):
        return TV(m.weight)

    scan = mrlr_torch.phantom.simulate(size=16, views=16, window=8)
    with pytest.raises(InputError, match=message):
        mrlr_torch.run(scan, Method(name="careless", weight=0.1, iterations=5, corrections="none"))
    with pytest.raises(InputError, match="one word and none of"):
        ResultArray("time")


def test_the_pipeline_names_no_method():
    names = {"motion", "events", "event_time", "sudden", "network", "follows_motion", "mrlr-tv", "fbp"}
    for path in Path(mrlr_torch.__file__).with_name("pipeline").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            words = [getattr(node, field, None) for field in ("id", "attr", "value", "module")]
            parts = {part for word in words if isinstance(word, str) for part in word.split(".")}
            assert not parts & names, path.name


def test_a_correction(mrlr, both):
    @dataclass(frozen=True, eq=False)
    class RowOffsets(Correction, name="row-offsets"):
        """Each row of the detector has an offset, which its first column shows."""

        offsets: np.ndarray

        @classmethod
        def estimate(cls, views, force):
            offsets = views.each(lambda block: block.values[:, :, 0]).mean(0)
            return cls("removed an offset from each row", offsets) if offsets.max() > 1 else None

        def apply(self, block):
            block.values[...] -= self.offsets[block.rows, None]

    clean = scenes.scan(*SCAN)
    flawed = replace(clean, sinogram=clean.sinogram + torch.linspace(0, 5, 32)[:, None])
    whole, cut, said = both(flawed, "--method fbp --corrections row-offsets", "2MB")
    assert_allclose(cut.image, whole.image, atol=1e-5)
    assert_allclose(whole.image, mrlr_torch.fbp(clean.geometry, clean.sinogram, pad=False), atol=0.02)
    assert cut.settings["corrections"] == "row-offsets" and "no-row-offsets turns this off" in said
    assert mrlr_torch.run(clean, Method(name="fbp", corrections="row-offsets")).notes == {}


def test_bad_declarations():
    with pytest.raises(InputError, match="main weight is called 'weight'"):
        method(weights={"alpha": 1.0})
    method(weights={}, parameters={"levels": (2, "")})(test_bad_declarations)
    with pytest.raises(InputError, match="declares 'levels', which is already"):
        Method(name="test-bad-declarations")


@pytest.mark.slow
def test_another_package_offers_a_method(mrlr):
    Path("extra.py").write_text(
        "from mrlr_torch.methods import method\n"
        "@method(weights={}, parameters={'level': (1.0, 'of every pixel')})\n"
        "def flat(scan, m):\n"
        "    return scan.data.new_full(scan.sequence_shape, m.level)\n"
    )
    (about := Path("extra-1.0.dist-info")).mkdir()
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: extra\nVersion: 1.0\n")
    (about / "entry_points.txt").write_text("[mrlr_torch.methods]\nflat = extra\nbroken = no_such_module\n")
    words = ["batch", "scan.npz", "-o", "out", "--method", "flat", "--level", "0.5", "--workers", "1"]
    done = subprocess.run(
        [*COMMAND, *words], env=os.environ | {"PYTHONPATH": "."}, capture_output=True, text=True
    )
    assert done.returncode == 0 and "the methods of no_such_module cannot be loaded" in done.stderr, (
        done.stderr
    )
    assert (np.load("out/scan.npy") == 0.5).all()


@pytest.mark.parametrize("choice", ["offset", "auto"])
def test_another_packages_correction_works_from_a_fresh_method(choice, tmp_path, monkeypatch):
    (tmp_path / "extra.py").write_text(
        "from mrlr_torch.corrections.base import Correction\n"
        "class Offset(Correction, name='offset'):\n"
        "    estimate = classmethod(lambda cls, views, force: cls('removed an offset'))\n"
    )
    (about := tmp_path / "extra-1.0.dist-info").mkdir()
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: extra\nVersion: 1.0\n")
    (about / "entry_points.txt").write_text("[mrlr_torch.methods]\noffset = extra\n")
    load_plugins.cache_clear()
    monkeypatch.syspath_prepend(tmp_path)
    fresh = Method(name="fbp", corrections=choice)
    outcome = mrlr_torch.run(mrlr_torch.phantom.simulate(size=16, views=16, window=8), fresh)
    del sys.modules["extra"]
    assert outcome.notes["offset"] == "removed an offset"
