"""Run the tests that need a GPU on the stand-in device, which has to be loaded before torch is."""

import shutil
import subprocess
import sys
from importlib.util import find_spec

import pytest
import torch

USABLE = sys.platform == "linux" and shutil.which("g++") and find_spec("triton") and not torch.version.cuda


@pytest.mark.long
@pytest.mark.skipif(not USABLE, reason="the stand-in needs Linux, g++, Triton and a CPU build of torch")
@pytest.mark.parametrize("name", ["test_gpu_jobs.py", "test_gpu_counts.py"])
def test_on_the_stand_in(name, request):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "benchmarks.standin.device", f"tests/{name}"]
    ended = subprocess.run(command, cwd=request.config.rootpath, capture_output=True, text=True, check=False)
    assert ended.returncode == 0, ended.stdout[-5000:] + ended.stderr[-2000:]
    assert "skipped" not in ended.stdout.splitlines()[-1]
