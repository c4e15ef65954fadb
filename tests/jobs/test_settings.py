"""Flags and configs."""

import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest

from mrlr_torch import InputError, Method
from mrlr_torch.cli.parser import parse
from mrlr_torch.io.write import read_result
from mrlr_torch.jobs.options import options
from mrlr_torch.jobs.run import load_with_config
from mrlr_torch.jobs.settings import resolve, resolve_each
from tests.io.files import write_stempo

CONFIGS = Path(__file__).parents[2] / "configs"


def settings(flags, config=None):
    return resolve(config, parse(["reconstruct", "in", "-o", "out.npy", *flags.split()])[1]["flags"])


@pytest.fixture
def config(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "my.toml").write_bytes(text.encode(encoding))
        return tmp_path / "my.toml"

    return write


def test_help_imports_neither_torch_nor_numpy():
    script = """
import sys
from mrlr_torch.cli import main
assert main(["--help"]) == main(["reconstruct", "--help"]) == main(["batch", "--help"]) == 0
assert not {"torch", "numpy", "distributed"} & set(sys.modules)"""
    shown = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    assert all(f"--{key.replace('_', '-')}".encode() in shown for key in options())


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("weight", "0,1", 0.1),
        ("weight", "0,001", 0.001),
        ("weight", ".5", 0.5),
        ("weight", "auto", "auto"),
        ("weight", "[1, 0.5, 2e-1]", [1, 0.5, 0.2]),
        ("tolerance", "2,5e-4", 2.5e-4),
        ("iterations", "1_000", 1000),
        ("patch", "8x4", "8x4"),
        ("patch", '[8, "4x2", [2, 2, 4]]', [8, "4x2", [2, 2, 4]]),
        ("method", "mrlr-tv", "mrlr-tv"),
        ("size", "96,128", "96,128"),
        ("axis", "295,5", 295.5),
        ("angles", "-90:90", "-90:90"),
        ("rows", "3:9", "3:9"),
        ("dataset", "1", "1"),
    ],
)
def test_a_flag_and_a_config_key_read_alike(key, text, value, config):
    assert parse(["info", "in", f"--{key}", text])[1]["flags"] == {key: value}
    assert resolve(config(f"{key} = {text}  # a note"), {}).by_key()[key] == value


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_configs_as_editors_save_them(config, encoding):
    path = config(
        '# Tö\r\nmethod =\xa0"tv"\r\nWeight = 0,25\r\ntime-weight = 1\r\nisotropic = False', encoding
    )
    assert resolve(path, {}).method == Method(name="tv", weight=0.25, time_weight=1, isotropic=False)


def test_paths_in_a_config_start_from_it(config, tmp_path):
    reading = resolve(config('angles = "é a.txt"\nflats = raw/f.h5:white'), {}).reading
    assert (reading.angles, reading.flats) == (str(tmp_path / "é a.txt"), str(tmp_path / "raw/f.h5:white"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("wieght = 1", "my.toml: unknown key 'wieght'; did you mean 'weight'"),
        ("iterations = 1.5", "iterations must be a whole number, not '1.5'"),
        ("iterations = [3]", "iterations must be a whole number"),
        ("tolerance = true", "tolerance must be a number"),
        ("isotropic = 1", "isotropic must be true or false"),
        ("weight = 1,500", "could be 1.500 or 1500"),
        ("weight = [0,5, 0,25]", "line 1: are these decimal commas"),
        ("# nothing", "no settings"),
        ("weight = nan", "must be a finite number"),
        ('\nmethod = "llr', 'not valid TOML: .* in line 2: method = "llr'),
        ("[solver]\niterations = 3", r"remove the line \[solver\]"),
        ("tv-weight = 1\ntv_weight = 2", "given twice"),
    ],
)
def test_bad_configs(config, text, message):
    with pytest.raises(InputError, match=message):
        resolve(config(text), {})


def test_flags_override_the_config():
    path = CONFIGS / "simulated_ftvnnr.toml"
    chosen = settings("--method ftvnnr --weight 3 --nonnegative --stride 5", path)
    assert (chosen.method.weight, chosen.method.tv_weight, chosen.method.nonnegative) == (3, 0.001, True)
    assert (chosen.framing.window, chosen.framing.stride) == (19, 5)


def test_another_method_keeps_the_frames_and_solver_but_not_the_prior():
    chosen = settings("--method llr", CONFIGS / "simulated_mrlr.toml")
    assert chosen.method == Method(
        name="llr", solver="pdfp", stop="change", tolerance=5e-4, iterations=700, corrections="none"
    )
    assert chosen.framing.window == 19


def test_a_weight_goes_to_the_methods_that_have_it():
    each = resolve_each(None, [{"method": name, "tv_weight": 0.1} for name in ("llr", "mrlr-tv")])
    assert [chosen.method.tv_weight for chosen in each] == [None, 0.1]
    with pytest.raises(InputError, match="llr has no tv_weight"):
        resolve_each(None, [{"method": name, "tv_weight": 0.1} for name in ("llr", "mrlr")])


PAPER = {
    "simulated_mrlr": {"weight": 1, "levels": 2, "patch": 64},
    "simulated_llr": {"weight": 0.1, "patch": 8, "iterations": 600},
    "simulated_lps": {"weight": 0.2, "sparse_weight": 0.08, "levels": 3},
    "simulated_ftvnnr": {"weight": 5, "tv_weight": 0.001},
    "stempo_mrlr": {"weight": 1, "levels": 3, "patch": 35},
    "stempo_llr": {"weight": 0.1, "patch": 7, "iterations": 600},
    "stempo_lps": {"weight": 0.35, "sparse_weight": 0.02, "levels": 3},
    "stempo_ftvnnr": {"weight": 2, "tv_weight": 0.01},
}


@pytest.fixture(scope="module")
def stempo(tmp_path_factory):
    return write_stempo(tmp_path_factory.mktemp("stempo") / "stempo_cont360_2d_b8.mat")


@pytest.mark.parametrize("name", PAPER)
def test_the_configs_hold_the_papers_table(name, stempo):
    data, method = name.split("_")
    expected = {"name": method, "stop": "change", "tolerance": 5e-4, "iterations": 700} | PAPER[name]
    expected["corrections"] = "none"
    expected |= (
        {"solver": "pdfp"}
        if method in ("mrlr", "llr")
        else {"nonnegative": False if method == "ftvnnr" else None}
    )
    scan, chosen = load_with_config(stempo, CONFIGS / f"{name}.toml")
    assert asdict(chosen) == asdict(Method(**expected, weight_scale=100 if data == "stempo" else None))
    assert scan.sinogram.shape == (32, 19, 280)
    assert scan.view_index[1, 0] == 11


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mrlr", "llr", "lps", "ftvnnr"])
def test_the_stempo_configs_run(method, stempo, mrlr):
    reply = mrlr("reconstruct", stempo, "-o x.h5 --iterations 3 --config", CONFIGS / f"stempo_{method}.toml")
    result = read_result("x.h5")
    assert (result.image.shape, result.pixel_size) == ((32, 280, 280), pytest.approx(0.2))
    assert np.isfinite(result.image).all()
    assert float(reply.table()[0]["residual"]) < 0.9
