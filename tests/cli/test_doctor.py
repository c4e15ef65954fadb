import subprocess
import sys

import torch

from mrlr_torch.cli.doctor import doctor
from mrlr_torch.operators.projection import native


def test_a_sound_installation_passes(capsys):
    assert doctor() == 0
    out = capsys.readouterr().out
    assert "ok      cpu native cone: adjoint" in out
    assert ("cuda:0 astra cone: agrees with native" in out) == torch.cuda.is_available()


def test_a_wrong_adjoint_and_a_crash_fail_while_the_rest_goes_on(monkeypatch, capsys):
    sound = native._Cone.backproject
    monkeypatch.setattr(native._Cone, "backproject", lambda self, y: sound(self, y).flip(-2))
    monkeypatch.setattr(native._Slices, "project", lambda *_: 1 / 0)
    assert doctor() == 1
    out = capsys.readouterr().out
    assert "FAILED  cpu native cone: adjoint" in out
    assert "FAILED  cpu native parallel 3D: adjoint: division by zero" in out
    assert "ok      cpu MRLR" in out


WITHOUT_ASTRA = """
import sys
sys.modules["astra"] = None
import mrlr_torch as mrlr
from mrlr_torch.cli.doctor import doctor
assert doctor() == 0
try:
    mrlr.Projector(mrlr.ParallelBeam(angles_rad=[0.0], bins=4, image_shape=(4, 4)), "astra").norm()
except mrlr.InputError as error:
    print(error)
"""


def test_everything_else_works_without_astra(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    out = subprocess.run(
        [sys.executable, "-c", WITHOUT_ASTRA], capture_output=True, text=True, check=True
    ).stdout
    assert "astra   not available" in out
    assert "pip install astra-toolbox" in out
