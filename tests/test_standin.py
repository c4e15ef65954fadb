"""Run the tests that need a GPU on the stand-in device, which has to be loaded before torch is."""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch

from mrlr_torch.methods import WEIGHTS

ROOT = Path(__file__).resolve().parents[1]
USABLE = sys.platform == "linux" and shutil.which("g++") and find_spec("triton") and not torch.version.cuda
OLDER_TRITON = Path(sys.prefix, "triton-3.6")  # `make test` installs it
H100 = {"PYTHONPATH": str(OLDER_TRITON), "STANDIN_TARGET": "sm_90"}

needs_older_triton = pytest.mark.skipif(not OLDER_TRITON.exists(), reason="Triton 3.6 is not installed")
pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif(not USABLE, reason="the stand-in needs Linux, g++, Triton and a CPU build of torch"),
]


def python(*words, **variables):
    ended = subprocess.run(
        [sys.executable, *words],
        cwd=ROOT,
        env=os.environ | variables,
        capture_output=True,
        text=True,
        check=False,
    )
    assert ended.returncode == 0, ended.stdout[-5000:] + ended.stderr[-2000:]
    return ended.stdout


def on_the_stand_in(*words, **variables):
    summary = python(
        "-m", "pytest", "-q", "-p", "benchmarks.standin.device", *words, **variables
    ).splitlines()[-1]
    assert "passed" in summary and "skipped" not in summary


@pytest.mark.parametrize("name", ["test_gpu_jobs.py", "test_gpu_counts.py"])
def test_on_the_stand_in(name, pytestconfig):
    on_the_stand_in(f"tests/{name}", *(["--quick"] if pytestconfig.getoption("--quick") else []))


@pytest.mark.slow
@needs_older_triton
def test_an_h100_with_the_triton_of_torch_2_11(tmp_path):
    python("benchmarks/gpu.py", "--tiny", "--minutes", "20", "-o", tmp_path / "report.md", **H100)
    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert "Triton 3.6" in report and "All steps passed" in report and "| iteration of mrlr-tv |" in report
    assert all(f"| `{method}`, fan beam | ok |" in report for method in WEIGHTS)


@needs_older_triton
def test_that_triton_compiles_the_kernels_with_the_same_counts():
    counted = "tests/test_gpu_counts.py::test_the_counts_are_within_their_limits"
    on_the_stand_in(counted, "tests/kernels/test_compiled.py", "-k", "sm_90 or counts", **H100)
