"""The choice of a back end on a GPU. Stand-ins on the CPU play the back ends, sound or broken."""

import logging
import sys
from types import SimpleNamespace

import pytest
import torch

from mrlr_torch import InputError, Projector
from mrlr_torch.kernels.selfcheck import SelfCheck
from mrlr_torch.operators.projection import backends, native
from tests.operators.exact import GEOMETRIES

CPU, GPU, FAN = torch.device("cpu"), torch.device("cuda", 1), GEOMETRIES["fan"]


def fail(error):
    def spoil(x):
        raise error

    return spoil


@pytest.fixture
def machine(monkeypatch):
    """`faults[name]` spoils that back end's back-projections, and `trials` lists the checks made."""
    state = SimpleNamespace(faults={}, trials=[])

    def make(name, geometry, device, dtype):
        sound, spoil = native.Backend(geometry, CPU, dtype), state.faults.get(name, torch.clone)
        return SimpleNamespace(
            name=name, project=sound.project, backproject=lambda y: spoil(sound.backproject(y))
        )

    monkeypatch.setattr(backends, "_make", make)
    for name, check in backends.CHECKS.items():

        def trial(device, *kind, name=name, real=check.trial):
            state.trials.append((name, device.index))
            return real(CPU, *kind)

        monkeypatch.setitem(backends.CHECKS, name, SelfCheck(check.name, trial, check.limit))
    return state


def chosen(backend="auto", device=GPU):
    return Projector(FAN, backend).engine(device, torch.float32).name


def test_triton_is_checked_once_for_each_device(machine, caplog):
    assert [chosen(), chosen("triton"), chosen(device=torch.device("cuda", 0)), chosen()] == ["triton"] * 4
    assert chosen(device=CPU) == "native"
    assert machine.trials == [("triton", 1), ("triton", 0)] and not caplog.text


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda x: 1.001 * x, "is wrong on cuda:1: it differs from the CPU by 1.0e-03"),
        (lambda x: torch.nan * x, "is wrong on cuda:1"),
        (
            fail(RuntimeError("Failed to find\nC compiler")),
            "does not run on cuda:1: Failed to find C compiler",
        ),
    ],
)
def test_if_it_fails_auto_takes_astra_and_says_why_once(fault, words, machine, caplog):
    machine.faults["triton"] = fault
    with caplog.at_level(logging.INFO, "mrlr_torch"):
        assert chosen() == chosen() == "astra"
    assert caplog.text.count(f"using ASTRA, since the Triton projector {words}") == 1
    assert machine.trials == [("triton", 1), ("astra", 1)]
    with pytest.raises(InputError, match=words):
        chosen("triton")


def test_an_astra_that_gives_zeros_is_refused(machine):
    machine.faults["astra"] = torch.zeros_like
    with pytest.raises(InputError, match="ASTRA is wrong on cuda:1"):
        chosen("astra")


def test_a_full_device_is_no_verdict(machine):
    machine.faults["triton"] = fail(torch.OutOfMemoryError())
    with pytest.raises(torch.OutOfMemoryError):
        chosen()
    machine.faults.clear()
    assert chosen() == "triton"


def test_what_triton_lacks_is_named(monkeypatch):
    runtime = pytest.importorskip("mrlr_torch.kernels.gpu.runtime")
    monkeypatch.setattr(runtime, "INTERPRETED", False)
    with pytest.raises(InputError, match="runs on a GPU, but the tensor is on cpu"):
        Projector(FAN, "triton").norm()
    monkeypatch.delitem(sys.modules, "mrlr_torch.operators.projection.triton")
    monkeypatch.setitem(sys.modules, "mrlr_torch.kernels.gpu", None)
    with pytest.raises(InputError, match="pip install triton"):
        Projector(FAN, "triton").norm()
