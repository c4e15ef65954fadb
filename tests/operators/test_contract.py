"""What every operator promises."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import pytest
import torch
from torch.func import grad, jvp, vmap
from torch.utils.data import DataLoader

import mrlr_torch as mrlr
from mrlr_torch import operators as ops
from tests.operators.catalogue import OPERATORS
from tests.operators.exact import distance

NAMES = [name for name in OPERATORS if name != "ASTRA" or find_spec("astra")]


class Case:
    """An operator with an input `x`, its image `ax` and a vector `y` of that shape, in double precision."""

    def __init__(self, name, device):
        self.make, shape = OPERATORS[name]
        self.A = self.make().to(device)
        self.x = torch.randn(shape, dtype=torch.float64, device=device)
        self.ax = self.A(self.x)
        self.x, self.y = self.x.to(self.ax.dtype), torch.randn_like(self.ax)
        astra = device.type == "cuda" and (name == "ASTRA" or not find_spec("triton"))
        self.unmatched = astra and any(isinstance(m, ops.Projector) for m in self.A.modules())
        self.rounding = 1e-5 if name == "ASTRA" or self.unmatched else 1e-11

    def energy(self, x):
        return (self.A(x) - self.y).abs().square().sum() / 2


@pytest.fixture(params=NAMES)
def case(request, device):
    return Case(request.param, device)


def dot(a, b):
    return (a.conj() * b).sum()


def test_the_adjoint_is_exact(case):
    A, x = case.A, case.x
    if case.unmatched:  # ASTRA's CUDA pair agrees on smooth input only
        x = torch.ones_like(x)
        assert abs(dot(x, A.H(A(x))) / dot(A(x), A(x)) - 1) < 0.1
        return
    for u, v in [(x, case.y), (x + 1j * torch.randn_like(x), case.y + 1j * torch.randn_like(case.y))]:
        assert abs(dot(A(u), v) - dot(u, A.H(v))) < case.rounding * A(u).norm() * v.norm()
    assert torch.equal(A.H.H(x), case.ax)
    assert not A.unitary or distance(A.H(case.ax), x) < 1e-10


def test_the_norm_is_the_largest_singular_value(case):
    basis = torch.eye(case.x.numel()).to(case.x).view(-1, *case.x.shape)
    true = float(torch.linalg.matrix_norm(case.A(basis).flatten(1), 2))
    slack = 0.1 if case.unmatched else 0.01
    assert case.A.norm(case.x) == pytest.approx(true, rel=slack)
    assert case.A.bound(case.x) >= (1 - slack) * true


def test_gradients_of_two_orders(case):
    A, x, v = case.A, case.x.requires_grad_(), torch.randn_like(case.x)
    (first,) = torch.autograd.grad(A(x), x, case.y)
    assert distance(first, A.H(case.y)) < case.rounding
    (first,) = torch.autograd.grad(A(x), x, A(x), create_graph=True)
    assert distance(torch.autograd.grad(first, x, v)[0], A.H(A(v))) < case.rounding
    if not case.unmatched:
        finite = (case.energy(x + v) - case.energy(x - v)) / 2  # exact for a quadratic
        assert distance(dot(torch.autograd.grad(case.energy(x), x)[0], v).real, finite) < 100 * case.rounding


def test_kernels_save_no_tensors_for_the_gradient(device):
    saved = []
    for name in ("cone", "wavelet", "patches", "gradient", "sparse matrix"):
        case = Case(name, device)
        with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda x: x):
            assert case.A.H(case.A(case.x.requires_grad_())).requires_grad
    assert not saved


def test_batches_and_torch_func(case):
    A, batch = case.A, torch.randn(2, 3, *case.x.shape).to(case.x)
    each = torch.stack([torch.stack([A(x) for x in row]) for row in batch])
    back = torch.stack([A.H(y - case.y) for y in each[0]])
    assert distance(A(batch), each) < case.rounding
    assert distance(A.H(each[0] - case.y), back) < case.rounding
    assert distance(vmap(A, in_dims=1, out_dims=1)(batch), each) < case.rounding
    assert distance(vmap(grad(case.energy))(batch[0]), back) < case.rounding
    assert distance(jvp(A, (case.x,), (batch[0, 0],))[1], each[0, 0]) < case.rounding


def test_any_memory_order_will_do_and_the_input_is_left_alone(case):
    for apply, given in [(case.A, case.x), (case.A.H, case.y)]:
        before = given.clone()
        strided = torch.stack([given.transpose(0, -1)] * 2, -1)[..., 0].transpose(0, -1)
        assert distance(apply(strided), apply(given)) < case.rounding
        assert torch.equal(given, before)


def test_copies_compute_the_same(case):
    loaded = case.make().to(case.x.device)
    loaded.load_state_dict(case.A.state_dict())
    for twin in [loaded, copy.deepcopy(case.A), pickle.loads(pickle.dumps(case.A))]:
        assert torch.equal(twin(case.x), case.ax)


def test_single_precision_with_and_without_autocast(case):
    A = case.A.to(torch.float32)
    single = torch.complex64 if case.x.is_complex() else torch.float32
    x, y = case.x.to(single), case.y.to(single)
    assert A(x).dtype == A.H(y).dtype == single
    assert distance(A(x), case.ax) < 1e-5
    with torch.autocast(x.device.type, torch.bfloat16):
        inside = A(x), A.H(y)
    assert all(map(torch.equal, inside, (A(x), A.H(y))))
    assert distance(A.to(torch.float64)(case.x), case.ax) < 1e-6


def test_threads_may_share_an_operator(case):
    fresh, inputs = copy.deepcopy(case.A), [torch.randn_like(case.x) for _ in range(8)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda x: fresh.H(fresh(x)), inputs))
    assert distance(torch.stack(found), case.A.H(case.A(torch.stack(inputs)))) < case.rounding


class Outputs(torch.utils.data.Dataset):
    def __init__(self, pairs):
        self.pairs = pairs

    def __len__(self):
        return len(self.pairs)

    def __getitem__(self, index):
        module, x = self.pairs[index]
        return module(x).detach()


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_data_loader_workers(start):
    if start not in torch.multiprocessing.get_all_start_methods():
        pytest.skip(f"this platform cannot {start}")
    cases = [Case(name, torch.device("cpu")) for name in NAMES]
    outputs = Outputs([(case.A, case.x) for case in cases] + [(mrlr.MRLR(patch=2), torch.rand(3, 8, 8))])
    threads = torch.get_num_threads()
    torch.set_num_threads(2)  # so that the parent has a running team of threads when it forks
    try:
        expected = [outputs[index] for index in range(len(outputs))]
        found = list(DataLoader(outputs, None, num_workers=1, multiprocessing_context=start, timeout=300))
    finally:
        torch.set_num_threads(threads)
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("name", ["parallel", "wavelet", "patches", "MRI", "dense matrix", "algebra"])
def test_inside_a_compiled_model(name, device):
    case = Case(name, device)

    def model(x):
        return case.A.H(case.A(x.sin()) * 2).abs().square().sum()

    torch.compiler.reset()
    x = case.x.real.clone().requires_grad_()
    found, expected = torch.compile(model, backend="aot_eager")(x), model(x)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(torch.autograd.grad(found, x), torch.autograd.grad(expected, x))
