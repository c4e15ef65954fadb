import copy
import pickle
import sys
from datetime import timedelta

import pytest
import torch
from torch import distributed, nn

import mrlr_torch as mrlr
from mrlr_torch.nn import Unrolled
from mrlr_torch.solvers import PDHG, Problem, pdhg_step
from tests.operators.catalogue import FRAMES, OPERATORS, PARALLEL
from tests.operators.exact import distance


def small(iterations=4, **options):
    prior = mrlr.MRLR(nn.Parameter(torch.tensor([0.02, 0.01, 0.03])), patch=2) + mrlr.TV(0.01)
    return Unrolled(
        mrlr.Projector(PARALLEL), prior, iterations, block=nn.Conv2d(3, 3, 3, padding=1), **options
    )


def examples(count, device="cpu"):
    truth = torch.rand(count, *FRAMES, device=device)
    return mrlr.Projector(PARALLEL)(truth), truth


def gradients(network, data):
    loss = network(data).square().sum()
    return torch.autograd.grad(loss, list(network.parameters()), materialize_grads=True)


@pytest.mark.parametrize("name", ["parallel", "cone", "MRI", "sparse matrix"])
@pytest.mark.parametrize("prior", [mrlr.MRLR(0.02, patch=2) + mrlr.TV(0.01), mrlr.LPlusS(0.05, 0.01)])
def test_untrained_it_is_the_solvers_step(name, prior, device):
    make, shape = OPERATORS[name]
    A = make().to(device, torch.float32)
    data = A(torch.rand(2, *shape, device=device))
    problem = Problem.pose(A, data, prior)
    state = problem.start(PDHG().steps(problem))
    for _ in range(5):
        state = pdhg_step(problem, state, PDHG.RELAXATION)
    assert distance(Unrolled(A, prior, 5).to(device)(data), problem.parts(state.estimate)[0]) < 1e-4


def test_training_moves_every_parameter_and_computes_no_norm(device, monkeypatch):
    network, (data, truth) = small().to(device), examples(4, device)
    first, optimiser, losses = copy.deepcopy(network), torch.optim.Adam(network.parameters(), 0.01), []
    monkeypatch.setattr(Problem, "pose", None)
    monkeypatch.setattr(mrlr.Projector, "norm", None)
    for _ in range(20):
        optimiser.zero_grad()
        losses.append((network(data) - truth).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.7 * losses[0]
    assert not any(map(torch.equal, network.parameters(), first.parameters()))


def test_the_gradients_equal_finite_differences():
    network, data = small().double(), examples(1)[0].double().requires_grad_()
    inputs = data, *network.parameters()
    assert torch.autograd.gradcheck(lambda data, *_: network(data), inputs, atol=1e-7, fast_mode=True)


@pytest.mark.parametrize("iterations", [1, 3, 7])
def test_checkpoints_change_no_gradient(iterations, device):
    network, data = small(iterations).to(device), examples(2, device)[0]
    network.block = nn.Sequential(network.block, nn.Dropout(0.1))
    found = []
    for network.checkpoint in (False, True):
        torch.manual_seed(1)
        found.append(gradients(network, data))
    torch.testing.assert_close(*found)


def test_checkpoints_keep_a_fraction_of_the_tensors():
    def kept(network):
        storages = {}

        def note(x):
            storages[x.untyped_storage().data_ptr()] = x.untyped_storage()
            return x

        with torch.autograd.graph.saved_tensors_hooks(note, lambda x: x):
            network(torch.rand(4, *PARALLEL.sinogram_shape))
        return sum(storage.nbytes() for storage in storages.values())

    plain, checkpoints, one_step = kept(small(20)), kept(small(20, checkpoint=True)), kept(small(2)) / 2
    # At the peak: the starts of the runs, as many starts of steps within a run, and one step.
    assert 0 < 2 * checkpoints + one_step < plain / 3


@pytest.mark.slow
def test_copies_casts_autocast_and_compilation(device):
    network, data = small().to(device), examples(2, device)[0].abs()
    with torch.inference_mode():
        expected = network(data)
    loaded = small().to(device)
    loaded.load_state_dict(network.state_dict())
    compiled = torch.compile(nn.Sequential(nn.ReLU(), network, nn.ReLU()), backend="aot_eager")
    for twin in [loaded, copy.deepcopy(network), pickle.loads(pickle.dumps(network)), compiled]:
        assert torch.equal(twin(data), expected)
        torch.testing.assert_close(gradients(twin, data), gradients(network, data))
    assert distance(network(data[0]), expected[0]) < 1e-5
    with torch.autocast(device.type, torch.bfloat16):
        assert network(data).dtype == torch.float32
        assert distance(network(data), expected) < 0.05
    assert network.double()(data.double()).dtype == torch.float64
    assert distance(network(data.double()), expected) < 1e-5


def test_wrong_input_is_named():
    network, data = small(), examples(1)[0]
    with pytest.raises(mrlr.InputError, match="transposed"):
        network(data.mT)
    network.block = nn.Conv2d(3, 1, 1)
    with pytest.raises(mrlr.InputError, match="the block turned shape"):
        network(data)


def descend(model, data, truth):
    optimiser = torch.optim.SGD(model.parameters(), 0.01)
    for _ in range(3):
        optimiser.zero_grad()
        (model(data) - truth).square().mean().backward()
        optimiser.step()


def train_as_rank(rank, folder, network, data, truth):
    store, network = distributed.FileStore(str(folder / "store"), 2), copy.deepcopy(network)
    distributed.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=timedelta(minutes=5))
    descend(nn.parallel.DistributedDataParallel(network), data[rank], truth[rank])
    torch.save(network.state_dict(), folder / f"{rank}.pt")
    distributed.destroy_process_group()


@pytest.mark.slow
@pytest.mark.skipif(not distributed.is_available(), reason="this torch has no torch.distributed")
def test_two_ranks_train_as_one_process_does(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    network, (data, truth) = small(checkpoint=True), examples(2)
    torch.multiprocessing.spawn(train_as_rank, (tmp_path, network, data, truth), nprocs=2)
    descend(network, data, truth)
    for rank in range(2):
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt"), network.state_dict())
