"""The built wheel, unpacked where nothing can be written beside its source."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


@pytest.mark.long
def test_the_wheel_runs_the_demo_elsewhere_and_compiles_once(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    site, home = tmp_path / "site", tmp_path / "home"
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site)
    assert (site / "mrlr_torch/py.typed").exists() and (site / "mrlr_torch/reports/page.html").exists()
    (site / "mrlr_torch/kernels/cpu/__pycache__").touch()  # unlike permissions, this stops root too
    env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    env |= {"PYTHONPATH": str(site), "HOME": str(home), "XDG_CACHE_HOME": str(home), "NUMBA_DEBUG_CACHE": "1"}

    def demo():
        command = [sys.executable, "-m", "mrlr_torch", "demo", "--size", "16", "--methods", "fbp"]
        return subprocess.run(
            command, cwd=tmp_path, env=env, check=True, capture_output=True, text=True
        ).stdout

    first, second = demo(), demo()
    assert "data saved" in first and "data saved" not in second and "data loaded" in second
    assert (tmp_path / "demo/comparison.png").exists() and (tmp_path / "demo/animation.gif").exists()
