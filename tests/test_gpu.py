"""What can be shown about CUDA without a GPU. Fake tensors have a device and a shape, but no values.

So `.item()`, `.numpy()` and `if tensor` raise on them, as does mixing them with CPU tensors.
"""

import copy
import math
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import Tensor, nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

import mrlr_torch as mrlr
from mrlr_torch.kernels.selfcheck import SelfCheck
from mrlr_torch.numerics import full_precision
from mrlr_torch.operators import Wavelet
from mrlr_torch.priors.spectrum import CHUNK_ENTRIES
from mrlr_torch.solvers import PDHG, Problem, loop
from mrlr_torch.solvers.fused import FusedVariation
from tests.operators.catalogue import FRAMES, OPERATORS, PARALLEL, mri
from tests.operators.exact import distance
from tests.priors.test_priors import PRIORS

aten = torch.ops.aten


class Driverless(TorchFunctionMode):
    """Stand in for the few tensor methods that ask the CUDA driver even about fake tensors.

    It also makes `deepcopy` give fake CUDA tensors, which moves any object to the device.
    """

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        if name == "__deepcopy__":
            return torch.empty(args[0].shape, dtype=args[0].dtype, device="cuda")
        if name == "tensor" and isinstance(args[0], np.ndarray):
            return torch.empty(args[0].shape, dtype=getattr(torch, args[0].dtype.name), **kwargs)
        if name == "__getitem__":
            x, index = args
            with _disable_current_modes():
                view = torch.empty_strided(x.shape, x.stride(), device="meta")[index]
            return x.as_strided(view.shape, view.stride(), x.storage_offset() + view.storage_offset())
        if name.startswith("grid_sampler"):
            with _disable_current_modes():
                out = function(*(tree_map_only(Tensor, lambda x: torch.empty(x.shape, device="meta"), args)))
            assert all(a.is_cuda for a in args if isinstance(a, Tensor))
            return tree_map_only(Tensor, lambda x: args[0].new_empty(x.shape), out)
        if name in ("contiguous", "copy_"):
            function = getattr(aten, name)
        return function(*args, **kwargs or {})


class OnlyCuda(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        out = function(*args, **kwargs or {})
        for leaf in tree_leaves((args, kwargs, out)):
            assert not isinstance(leaf, Tensor) or leaf.fake_device.type == "cuda", f"{function} on the CPU"
        return out


@contextmanager
def on_fake_cuda(*objects):
    with FakeTensorMode(), Driverless():
        moved = copy.deepcopy(objects)
        with OnlyCuda():
            yield moved


@pytest.fixture
def no_kernels(monkeypatch):
    """Take the paths without Triton, with ASTRA's up to its calls into the library."""
    astra = pytest.importorskip("astra")
    from tests.operators.test_astra import pretend_torch_has_cuda

    pretend_torch_has_cuda(monkeypatch, [], SimpleNamespace())
    monkeypatch.setattr(astra, "use_cuda", lambda: True)
    monkeypatch.setattr(SelfCheck, "passes", lambda *_, instead: False)
    monkeypatch.setattr(SelfCheck, "require", lambda *_: None)
    monkeypatch.setattr("mrlr_torch.operators.projection.astra.Backend._one_frame", lambda *_: None)


@pytest.mark.parametrize(
    "fault", [lambda x: x.sum().item(), Tensor.numpy, Tensor.cpu, lambda x: torch.ones(2)]
)
def test_the_trap_catches_what_it_should(fault):
    with on_fake_cuda(torch.ones(2)) as (x,), pytest.raises((RuntimeError, AssertionError, TypeError)):
        fault(x)


@pytest.mark.parametrize("name", OPERATORS)
def test_operators_stay_on_the_device(name, no_kernels):
    make, shape = OPERATORS[name]
    with on_fake_cuda(make(), torch.ones(2, *shape)) as (A, x):
        assert A.H(A(x)).shape == x.shape


@pytest.mark.parametrize(
    ("kind", "solver"), [("CT", "pdhg"), ("CT", "staggered"), ("CT", "pdfp"), ("MRI", "pdhg")]
)
@pytest.mark.parametrize("name", PRIORS)
def test_iterations_stay_on_the_device(name, kind, solver, no_kernels):
    A = mrlr.Projector(PARALLEL) if kind == "CT" else mri()
    posed, step = Problem.pose(A, A(torch.rand(FRAMES)), PRIORS[name](0.1)), loop.SOLVERS[solver]
    with on_fake_cuda(posed) as (problem,):
        old = problem.start(step.steps(problem))._replace(iteration=PDHG.TUNINGS[0])
        new = step(problem, old, in_place=True, moves=(moves := []))
        assert loop._measure(problem, old.x, new, moves).is_cuda


def test_the_network_and_the_backward_of_svt_stay_on_the_device(no_kernels):
    from mrlr_torch.priors.thresholding import _ClipGradient

    A = mrlr.Projector(PARALLEL)
    network = mrlr.nn.Unrolled(A, mrlr.MRLR(0.1, levels=1), 2, block=nn.ReLU())
    for name, parameter in list(network.named_parameters()):  # `deepcopy` of a parameter needs its values
        delattr(network, name)
        network.register_buffer(name, parameter.detach())
    with on_fake_cuda(network, A(torch.rand(FRAMES))) as (network, data):
        images = network(data)
        assert _ClipGradient.apply(images, data.new_ones(3, 1).double(), images)[0].shape == FRAMES


def test_300_000_complex_patches_of_64_frames_go_in_chunks(monkeypatch):
    pytest.importorskip("triton")
    launches = []
    monkeypatch.setattr(SelfCheck, "passes", lambda *_, instead: True)
    monkeypatch.setattr("mrlr_torch.priors.spectrum.is_on_gpu", lambda x: x.is_cuda)
    monkeypatch.setattr("mrlr_torch.kernels.gpu.eigen.launch", lambda *_, **__: launches.append(1))
    with on_fake_cuda():
        mrlr.svt(torch.empty(300_000, 64, 64, dtype=torch.complex64, device="cuda"), 1.0)
    assert len(launches) == 2 * math.ceil(300_000 * 64 * 64 / CHUNK_ENTRIES)  # one for each precision


class Reads(TorchFunctionMode):
    """Count the times that the solver takes a value out of a tensor."""

    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += getattr(function, "__name__", "") in ("item", "tolist", "__bool__", "__float__", "cpu")
        return function(*args, **kwargs or {})


def test_the_loop_reads_from_the_device_once_a_check(device, monkeypatch):
    monkeypatch.setattr(FusedVariation, "of", lambda *_: None)  # as on a GPU
    A = mrlr.Projector(PARALLEL)
    problem = Problem.pose(A, A(torch.rand(FRAMES, device=device)), mrlr.TV(0.01))
    with Reads() as reads:
        loop.solve(problem, iterations=4 * loop.CHECK_EVERY, tolerance=0)
    assert reads.count == 4


def settings():
    b = torch.backends
    switches = b, b.cudnn, b.mkldnn, b.cuda.matmul, b.cudnn.conv, b.cudnn.rnn, b.mkldnn.matmul, b.mkldnn.conv
    return [switch.fp32_precision for switch in switches]


def settings_now_and_later():
    """Also what they become under the most general switch, which shows those that inherit from it."""
    now = settings()
    torch.backends.fp32_precision = "ieee"
    later = settings()
    torch.backends.fp32_precision = now[0]
    return now, later


SETTINGS = {
    "defaults": lambda: None,
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
    "tf32 for all": lambda: setattr(torch.backends, "fp32_precision", "tf32"),
    "bf16 convolutions": lambda: setattr(torch.backends.mkldnn.conv, "fp32_precision", "bf16"),
}


@pytest.fixture(params=SETTINGS)
def low_precision(request):
    SETTINGS[request.param]()
    yield
    torch.set_float32_matmul_precision("highest")
    b = torch.backends
    for switch in (b, b.cuda.matmul, b.mkldnn.matmul, b.mkldnn.conv):
        switch.fp32_precision = "none"


class OnPtwt(Wavelet):
    compute = Wavelet._with_ptwt


def test_low_precision_settings_do_no_harm_and_stay_as_they_were(low_precision, device):
    before, W, x = settings_now_and_later(), OnPtwt().to(device), torch.randn(4, 128, 64, device=device)
    assert distance(W.H(W(x)), x) < 1e-6
    assert distance(mrlr.svt(x, 8.0), mrlr.svt(x.double(), 8.0)) < 1e-5
    with pytest.raises(mrlr.InputError):
        mrlr.Projector(PARALLEL)(x)
    with full_precision(torch.device("cuda")):
        W(x)
        assert torch.backends.cuda.matmul.fp32_precision == torch.backends.cudnn.conv.fp32_precision == "ieee"
    assert settings_now_and_later() == before
