"""The flags that the log gives repeat a run without its search."""

import re
import shlex

import numpy as np
import pytest

from mrlr_torch.cli import main


@pytest.mark.parametrize(
    "given",
    [
        "scan.npz --window 12",
        "scan.npz --window 12 --method lps",
        "scan.npz --window 12 --tv-weight 0.05 --weight-scale 100",
        "mri.npz",
    ],
)
def test_the_logged_flags_give_the_same_image(given, mrlr, mri, capsys):
    command = f"reconstruct {given} --iterations 20 --corrections none -o"
    flags = re.search("chose (.*)", mrlr(command, "searched.npy").err)[1]
    assert main(shlex.split(f"{command} repeated.npy {flags}")) == 0
    assert "chose" not in capsys.readouterr().err
    searched = np.load("searched.npy")
    np.testing.assert_allclose(np.load("repeated.npy"), searched, atol=1e-4 * np.abs(searched).max())
