import re
import subprocess
import sys
import tomllib
from dataclasses import replace
from importlib.util import find_spec

import pytest
import torch

from mrlr_torch import Projector
from mrlr_torch.cli.checks import _projection_checks
from mrlr_torch.cli.doctor import REQUIRED, _report, doctor
from mrlr_torch.operators.projection import native


def test_a_sound_installation_passes(capsys):
    assert doctor() == 0
    out = capsys.readouterr().out
    assert "ok      cpu native cone: adjoint" in out
    assert "ok      cpu complex thresholding" in out
    assert ("cone: coarse pixels" in out) == torch.cuda.is_available()


def test_coarse_pixels_show_a_back_projection_without_supersampling(monkeypatch):
    pytest.importorskip("astra")
    from tests.operators.test_astra import Unmatched, backend

    def passes(options):
        def projector(g, name):
            g = replace(g, axis_offset_bins=0)  # which the stand-in lacks
            return Unmatched(g, **options(g)) if name == "astra" else Projector(g, name)

        monkeypatch.setattr("mrlr_torch.cli.checks.Projector", projector)
        checks = _projection_checks({"astra": [torch.device("cpu")]})
        return _report(*next(check for check in checks if check[0].endswith("coarse pixels")))

    assert passes(backend._supersampling) and not passes(lambda g: {})


def test_a_wrong_adjoint_and_a_crash_fail_while_the_rest_goes_on(monkeypatch, capsys):
    sound = native._Cone.backproject
    monkeypatch.setattr(native._Cone, "backproject", lambda self, y: sound(self, y).flip(-2))
    monkeypatch.setattr(native._Slices, "project", lambda *_: 1 / 0)
    assert doctor() == 1
    out = capsys.readouterr().out
    assert "FAILED  cpu native cone: adjoint" in out
    assert "FAILED  cpu native parallel 3D: adjoint: division by zero" in out
    assert "ok      cpu MRLR" in out


def test_it_knows_every_required_package(request):
    project = tomllib.loads((request.config.rootpath / "pyproject.toml").read_text(encoding="utf-8"))[
        "project"
    ]
    assert {re.match(r"\w+", each)[0] for each in project["dependencies"]} == set(REQUIRED.values())


def without(modules, *words):
    """Run the command where these packages cannot be imported."""
    script = f"import sys; sys.modules.update(dict.fromkeys({modules})); from mrlr_torch.cli import main; "
    command = [sys.executable, "-c", f"{script}sys.exit(main())", *words]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    assert "Traceback" not in ended.stderr
    return ended


@pytest.mark.parametrize(
    ("modules", "further"),
    [(["ptwt", "pywt", "olefile"], "ok      cpu native cone"), (["torch"], "no check can run")],
)
def test_a_missing_package_gets_a_line(modules, further):
    ended = without(modules, "doctor")
    assert ended.returncode == 1 and further in ended.stdout
    assert all(f"; run pip install {REQUIRED[module]}\n" in ended.stdout for module in modules)


@pytest.mark.slow
def test_a_run_asks_only_for_the_packages_that_it_uses(mrlr):
    command, missing = (
        ["reconstruct", "scan.npz", "--weight", "0.01", "--iterations", "5"],
        ["ptwt", "pywt", "olefile"],
    )
    assert without(missing, *command, "--method", "tv", "-o", "tv.npy").returncode == 0
    ended = without(missing, *command, "--method", "mrlr", "-o", "mrlr.npy")
    assert ended.returncode == 1 and "this needs the package pywt, which is not installed" in ended.stderr


WITHOUT_ASTRA = """
import sys
sys.modules["astra"] = None
import mrlr_torch as mrlr
from mrlr_torch.cli.doctor import doctor
assert doctor() == 0
assert "triton" not in sys.modules
geometry = mrlr.ParallelBeam(angles_rad=[0.0], bins=2, image_shape=(3, 2))
for backend in ("astra", "triton"):
    try:
        A = mrlr.Projector(geometry, backend)
        print(backend, "gives", A(A.example() + 1).tolist())
    except mrlr.InputError as error:
        print(error)
"""


def test_the_cpu_needs_neither_astra_nor_triton_which_it_can_interpret(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    out = subprocess.run(
        [sys.executable, "-c", WITHOUT_ASTRA], capture_output=True, text=True, check=True
    ).stdout
    assert "astra   not available" in out
    assert "pip install astra-toolbox" in out
    assert ("triton gives [[[3.0, 3.0]]]" if find_spec("triton") else "pip install triton") in out
