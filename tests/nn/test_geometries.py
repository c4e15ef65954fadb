"""One network on many geometries, its states, its batches and its blocks."""

from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import mrlr_torch as mrlr
from mrlr_torch.nn import Block, Unrolled, held_out_loss
from mrlr_torch.operators import Diagonal, Gradient, Stack
from mrlr_torch.priors import GroupNorm, Penalty
from mrlr_torch.solvers import PDHG, Problem, pdhg_step
from tests.operators.exact import distance


def prior():
    return mrlr.MRLR(0.004, patch=4) + mrlr.TV(0.001, 0.003)


def scan(size=16, frames=3, window=6, step_deg=23.0, **options):
    return mrlr.phantom.simulate(
        size=size, views=frames * window, window=window, step_deg=step_deg, **options
    )


def mri(seed, lines=True):
    torch.manual_seed(seed)
    mask = torch.rand(3, 1 if lines else 16, 16) < 0.5
    maps, truth = (1 + seed) * torch.randn(2, 16, 16, dtype=torch.complex64), scan().reference
    return mrlr.MRIScan(mrlr.CartesianMRI(maps, mask)(truth), mask, maps, reference=truth)


def trained(operator=None, **options):
    torch.manual_seed(1)
    network = Unrolled(operator, prior(), 3, block=Block(nn.Conv2d(1, 1, 3, padding=1)), **options)
    for values in network.parameters(recurse=False):
        values.data += 0.1 * torch.randn_like(values)
    return network


@pytest.mark.parametrize("weights", [None, "views", "rays"])
@pytest.mark.parametrize("other", [{"step_deg": 7.0}, {"size": 24, "frames": 5}, {"size": 8, "beam": "cone"}])
def test_on_another_geometry_it_makes_that_geometrys_own_steps(other, weights):
    s, start = scan(**other), scan(**other).reference / 2
    w = {None: None, "views": torch.full_like(s.data, 3.0), "rays": 3 * torch.rand_like(s.data)}[weights]
    problem = Problem.pose(s.operator(), s.data, prior(), ray_weights=w)
    state = problem.start(PDHG().steps(problem), start)
    for _ in range(4):
        state = pdhg_step(problem, state, PDHG.RELAXATION)
    image = Unrolled(scan().operator(), prior(), 4)(s.data, s.operator(), w, start)
    assert distance(image, state.estimate) < 1e-4


def test_it_carries_over_to_other_units():
    s, tenth = scan(), mrlr.Projector(replace(scan().geometry, pixel_size=0.1, detector_pixel=0.1))
    assert distance(trained()(s.data / 10, tenth), trained()(s)) < 1e-4
    normalising = trained(normalise=True)
    assert distance(normalising(s.data, tenth), 10 * normalising(s)) < 1e-4
    assert distance(trained()(s.data, tenth), 10 * trained()(s)) > 0.1


def test_a_state_holds_only_what_was_learned():
    first, second = (trained(mri(seed).operator()) for seed in range(2))
    assert first.state_dict().keys() == trained().state_dict().keys()
    expected = second(mri(1).data)
    whole = nn.Sequential(second)
    assert not any(whole.load_state_dict(nn.Sequential(first).state_dict()))
    assert second.operator.mask.equal(mri(1).operator().mask) and second(mri(1).data).equal(expected)


def test_a_released_state_brings_neither_its_mask_nor_its_scale():
    network = Unrolled(mri(1).operator(), mrlr.LLR(0.01), 3)
    expected, old = network(mri(1).data), mri(0).operator()
    state = (
        network.state_dict() | old.state_dict(prefix="operator.") | {"factor": torch.tensor(1 / old.norm())}
    )
    network.load_state_dict(state)
    assert distance(network(mri(1).data), expected) < 1e-5
    with pytest.raises(mrlr.InputError, match="built with its operator"):
        Unrolled(None, mrlr.LLR(0.01), 3).load_state_dict(state)


def test_a_map_in_the_priors_operator_may_grow():
    s, factor = scan(), nn.Parameter(torch.rand(3, 16, 16, dtype=torch.float64))
    network = Unrolled(s.operator(), Penalty(GroupNorm(), Diagonal(factor) @ Gradient(), 0.002), 5).double()
    factor.data *= 4
    rebuilt = Unrolled(s.operator(), network.prior, 5)
    assert distance(network(s.data.double()), rebuilt(s.data.double())) < 1e-5
    assert torch.autograd.gradcheck(lambda _: network(s.data.double()), factor, fast_mode=True)


def unlike():
    weighted = replace(s := scan(step_deg=50.0), ray_weights=torch.rand_like(s.data))
    shifted = replace(s, geometry=replace(s.geometry, axis_offset_bins=1.0, detector_pixel=1.2))
    return {
        "angles": [scan(), scan(step_deg=5.0), shifted],
        "weights": [scan().hold_out()[0], weighted, scan()],
        "beams": [scan(), scan(beam="fan")],
        "masks": [mri(0), mri(1, lines=False)],
        "shapes": [scan(), scan(size=12, frames=2), mri(0), scan(step_deg=40.0)],
    }


@pytest.mark.slow
@pytest.mark.parametrize("normalise", [False, True])
@pytest.mark.parametrize("kind", ["angles", "beams", "masks", "shapes", "weights"])
def test_a_sample_does_not_depend_on_its_batch(kind, normalise):
    scans, network = unlike()[kind], trained(normalise=normalise)
    (batch,) = DataLoader(scans, batch_size=len(scans))
    images = network(batch)
    assert isinstance(images, list if kind == "shapes" else torch.Tensor)
    for image, each in zip(images, scans, strict=True):
        assert distance(image, network(each)) < 1e-4


@pytest.mark.parametrize("kind", ["angles", "masks"])
def test_a_stack_takes_one_launch(kind):
    batch, calls = mrlr.ScanBatch(unlike()[kind]), []
    stack = batch.operator()
    for each in (*stack.parts, stack.fused):
        each.register_forward_hook(lambda module, *_: calls.append(module))
    made = stack(batch.reference.expand(2, -1, -1, -1, -1))
    assert calls == [stack.fused]
    assert distance(made[1], torch.stack([s.operator()(s.reference) for s in batch])) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("huber", [None, mrlr.priors.Huber(0.3)])
@pytest.mark.parametrize("kind", ["angles", "masks", "weights"])
def test_the_solver_takes_a_stack(kind, huber):
    batch, options = mrlr.ScanBatch(unlike()[kind]), {"tolerance": 3e-4, "data_term": huber}
    together, *alone = (
        mrlr.reconstruct(
            s.operator(), s.data, mrlr.TV(0.01, 0.01), ray_weights=s.ray_weights, **options
        ).image
        for s in (batch, *batch)
    )
    assert distance(together, torch.stack(alone)) < 0.01


def test_random_scans_are_repeatable_and_differ():
    scans = mrlr.phantom.PhantomDataset(6, sizes=[8, 12], frames=[2, 3], views=[3, 4])
    batches = list(DataLoader(scans, batch_size=3, num_workers=1))
    assert batches[1][2].data.equal(scans[-1].data) and not scans[0].data.equal(
        replace(scans, seed=1)[0].data
    )
    assert (
        len({s.sequence_shape for s in scans}) > 1 and len({s.geometry.angles_rad[0, 1] for s in scans}) == 6
    )
    assert all(s.residual(s.operator()(s.reference)) < 0.3 for s in scans)


@pytest.mark.parametrize("shape", [(2, 3, 6, 7), (2, 3, 5, 6, 7)])
def test_a_plain_network_sees_frames_slices_or_volumes(shape):
    x, flat, solid = torch.rand(shape), nn.Conv2d(1, 1, 3, padding=1), nn.Conv3d(1, 1, 3, padding=1)
    last = (-1,) * (x.ndim - 2)
    torch.testing.assert_close(Block(flat)(x)[last], flat(x[last][None])[0])
    torch.testing.assert_close(Block(solid, 3)(x)[last[1:]], solid(x[last[1:]][None])[0])


def test_a_real_network_takes_complex_images():
    z, one, two = torch.randn(2, 3, 6, 7, dtype=torch.complex64), nn.Conv2d(1, 1, 1), nn.Conv2d(2, 2, 1)
    torch.testing.assert_close(Block(one)(z), torch.complex(Block(one)(z.real), Block(one)(z.imag)))
    expected = torch.complex(*two(torch.stack([z[1, 2].real, z[1, 2].imag])))
    torch.testing.assert_close(Block(two, complex_channels=True)(z)[1, 2], expected)
    network = Unrolled(None, mrlr.LPlusS(), 2, block=Block(two, complex_channels=True))
    network(mri(0)).abs().sum().backward()
    assert two.weight.grad.any() and network.relaxations.grad[0] != 0


def test_denoisers_for_each_iteration_and_no_prior():
    s, blocks = scan(), [nn.Identity(), nn.Hardtanh(0, 0.1)]
    plain = Unrolled(iterations=2)(s)
    assert Unrolled(iterations=2, block=blocks, residual=False)(s).equal(plain.clamp_max(0.1))
    assert plain.max() > 0.1


@pytest.mark.parametrize("make", [scan, lambda: mri(0)])
def test_training_on_held_out_data_lowers_the_true_error(make):
    s, network = make(), Unrolled(None, mrlr.TV(0.2, 0.2), 6)
    before, optimiser = distance(network(s), s.reference), torch.optim.Adam(network.parameters(), 0.15)
    for seed in range(20):
        kept, held = mrlr.ScanBatch([s]).hold_out(seed, 0.25)
        optimiser.zero_grad()
        held_out_loss(network(kept), held).backward()
        optimiser.step()
    assert distance(network(s), s.reference) < 0.9 * before


@pytest.mark.parametrize("share", [0.02, 0.3, 0.45, 0.5, 0.8])
def test_a_seed_and_a_share_choose_what_is_held_out(share):
    s = scan(size=8, frames=5, window=20)
    held = [s.hold_out(seed, share)[1].measured_views() for seed in (0, 0, *range(1, 20))]
    assert held[0].equal(held[1]) and not held[0].equal(held[2])
    assert {int(each.sum()) for each in held} == {round(100 * share)}
    assert s.hold_out(0, share)[0].measured_views().equal(~held[0])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Unrolled()(scan().data), "no operator of its own"),
        (lambda: Unrolled()(scan(), scan().operator()), "a scan has its own operator"),
        (lambda: Unrolled()(scan().data, scan(size=8).operator()), "must end in"),
        (lambda: Unrolled()(scan().data, scan().geometry), "must be an Operator"),
        (lambda: Unrolled()(scan().data, scan().operator(), -scan().data), "must not be negative"),
        (lambda: Unrolled()([scan(), scan()], start=[scan().reference]), "1 starting images for 2"),
        (lambda: Unrolled()(scan(), start=torch.ones(2, 2)), "the starting image has shape"),
        (lambda: Unrolled(iterations=3, block=[nn.ReLU()]), "1 blocks for 3"),
        (lambda: Unrolled(nonnegative=True)(mri(0)), "cannot be non-negative"),
        (lambda: Stack([scan().operator(), scan(size=8).operator()]), "other shapes"),
        (lambda: Unrolled()(scan().data, Stack([scan().operator()] * 2)), r"must end in \(2, 3"),
        (lambda: mrlr.ScanBatch([scan(), scan(size=8)]).data, "differ in shape"),
        (lambda: scan().hold_out(share=1), "below 1"),
        (lambda: scan().hold_out(seed=-1), "the seed"),
        (lambda: mrlr.phantom.PhantomDataset(3, sizes=32), "a list of values"),
    ],
)
def test_wrong_input_is_named(call, cause):
    with pytest.raises(mrlr.InputError, match=cause):
        call()
