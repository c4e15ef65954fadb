"""The kernels are custom operators, so whole graphs compile and export."""

import subprocess
import sys
from dataclasses import replace

import pytest
import torch
from torch import nn

import mrlr_torch as mrlr
from mrlr_torch.nn import Block, Unrolled
from tests.operators.catalogue import FRAMES, OPERATORS, PARALLEL
from tests.operators.exact import distance

KERNELS = ["parallel", "cone", "wavelet", "3D wavelet", "periodic time difference", "3D patches of subbands"]


class Shrinking(nn.Module):
    def __init__(self):
        super().__init__()
        self.A, self.prior = mrlr.Projector(PARALLEL), mrlr.MRLR(0.1, patch=2)

    def forward(self, y):
        return self.A(self.prior.prox(self.A.adjoint(y)))


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def assert_same(module, twin, x):
    outputs = [each(x.requires_grad_()) for each in (module, twin)]
    assert distance(*outputs) < 1e-5
    assert distance(*(torch.autograd.grad(out.abs().square().sum(), x)[0] for out in outputs)) < 1e-5


@pytest.mark.parametrize("name", KERNELS)
def test_a_linear_kernel_is_one_checked_operator(name, device):
    make, shape = OPERATORS[name]
    A, x = make().to(device), torch.rand(2, *shape, device=device, requires_grad=True)
    assert_same(A, torch.compile(A, fullgraph=True, backend="aot_eager"), x)
    text, constants = A.recipe()
    for given, adjoint in (x, False), (A(x * 1j).detach().requires_grad_(), True):
        torch.library.opcheck(torch.ops.mrlr_torch.linear, (given, constants, text, adjoint))


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_thresholding_is_a_checked_operator(dtype, device):
    matrices = torch.randn(3, 2, 5, dtype=dtype, device=device).mT.requires_grad_()
    threshold = torch.rand(3, 1, dtype=torch.float64, device=device, requires_grad=True)
    torch.library.opcheck(torch.ops.mrlr_torch.threshold, (matrices, threshold, True))


def test_one_graph_serves_all_angles():
    graphs = []
    project = torch.compile(lambda A, x: A(x), fullgraph=True, backend=lambda g, _: graphs.append(g) or g)
    for turn in 0.0, 1.0:
        A, x = mrlr.Projector(replace(PARALLEL, angles_rad=PARALLEL.angles_rad + turn)), torch.rand(FRAMES)
        assert distance(project(A, x), A(x)) < 1e-6
    assert len(graphs) == 1


def test_a_subclass_keeps_its_own_code():
    class Doubled(mrlr.operators.Wavelet):
        def compute(self, x, adjoint):
            return 2 * super().compute(x, adjoint)

    assert_same(Doubled(), torch.compile(Doubled(), backend="aot_eager"), torch.rand(FRAMES))


@pytest.mark.slow
def test_an_exported_graph_runs_in_another_process(tmp_path):
    module, y = Shrinking(), torch.rand(PARALLEL.sinogram_shape)
    torch.export.save(torch.export.export(module, (y,)), tmp_path / "graph.pt2")
    torch.save((y, module(y)), tmp_path / "pair.pt")
    code = "import torch, mrlr_torch.priors; y, out = torch.load('pair.pt'); "
    code += "torch.testing.assert_close(torch.export.load('graph.pt2').module()(y), out)"
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=False).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "prior"), [("cone", mrlr.MRLR(0.02, patch=2) + mrlr.TV(0.01)), ("MRI", mrlr.LPlusS(0.05, 0.01))]
)
def test_a_network_is_one_graph(name, prior):
    make, shape = OPERATORS[name]
    A = make().to(torch.float32)
    network = Unrolled(A, prior, 2, block=Block(nn.Conv2d(1, 1, 3, padding=1)), normalise=True)
    assert_same(
        network, torch.compile(network, fullgraph=True, backend="aot_eager"), A(torch.rand(2, *shape))
    )


@pytest.mark.slow
def test_a_network_on_a_scan_compiles_all_its_steps_at_once():
    network, graphs = Unrolled(None, mrlr.TV(0.01), 3, block=Block(nn.Conv2d(1, 1, 1))), []
    scan = mrlr.phantom.simulate(size=8, views=8, window=4)
    compiled = torch.compile(network, backend=lambda g, _: graphs.append(g) or g)
    assert distance(compiled(scan), network(scan)) < 1e-5
    assert max(g.code.count("torch.conv2d(") for g in graphs) == 3


def test_cuda_graphs_leave_our_operators_out():
    """Inductor asks this of every node, in the forward graph and in the backward one."""
    from functorch.compile import make_boxed_func
    from torch._dynamo.backends.common import aot_autograd
    from torch._inductor.utils import is_cudagraph_unsafe_fx_node

    ours = {}

    def look(graph, inputs):
        nodes = (node for node in graph.graph.nodes if str(node.target).startswith("mrlr_torch."))
        ours.update({str(node.target): is_cudagraph_unsafe_fx_node(node) for node in nodes})
        return make_boxed_func(graph)

    module = torch.compile(Shrinking(), fullgraph=True, backend=aot_autograd(fw_compiler=look))
    module(torch.rand(PARALLEL.sinogram_shape, requires_grad=True)).sum().backward()
    assert ours == {f"mrlr_torch.{name}.default": True for name in ("linear", "threshold", "clip_gradient")}
