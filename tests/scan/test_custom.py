"""Any operator makes a scan, and the readers take no radial scan for a Cartesian one."""

import numpy as np
import pytest
import torch
from scipy.ndimage import convolve1d, correlate1d

import mrlr_torch as mrlr
from mrlr_torch.errors import collecting_warnings
from mrlr_torch.operators import Matrix, Pair
from tests.examples import peers
from tests.operators.exact import distance

TRUTH = mrlr.phantom.Phantom().frames([0.0, 0.1, 0.2, 0.3], 24)


def noisy(data, share=0.02):
    return data + share * data.abs().max() * torch.randn_like(data)


def blur():
    taps = {"weights": [0.1, 0.2, 0.3, 0.4, 0.0], "mode": "wrap"}
    return Pair(
        lambda x: convolve1d(x.numpy(), **taps), lambda y: correlate1d(y.numpy(), **taps), TRUTH.shape
    )


def fourier_of_real_images():
    mask = torch.rand(TRUTH.shape) < 0.5
    mask[:, 0, 0] = True
    return Pair(
        lambda x: mask * torch.fft.fft2(x, norm="ortho"),
        lambda y: torch.fft.ifft2(mask * y, norm="ortho"),
        TRUTH.shape,
    )


def inpainting():
    physics = peers.deepinv().physics.Inpainting((4, 24, 24), mask=0.6, pixelwise=False)
    return Pair(lambda x: physics.A(x[None])[0], lambda y: physics.A_adjoint(y[None])[0], TRUTH.shape)


@pytest.mark.parametrize(
    "make", [blur, fourier_of_real_images, inpainting, lambda: Matrix(torch.randn(4, 300, 576), TRUTH.shape)]
)
def test_it_gets_automatic_weights_a_report_and_a_file(make, tmp_path):
    A = make()
    scan = mrlr.OperatorScan(A, A(noisy(TRUTH)), reference=TRUTH)
    outcome = mrlr.run(scan, checkpoint=tmp_path / "checkpoint")
    assert distance(outcome.image, TRUTH) < 0.6 * distance(A.adjoint(scan.data) / A.norm(TRUTH) ** 2, TRUTH)
    mrlr.report(tmp_path / "report.html", scan, outcome)
    mrlr.save(tmp_path / "result.npy", scan, outcome)
    assert np.array_equal(np.load(tmp_path / "result.npy"), outcome.image)
    assert type(A).__name__ in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_wrapped_projector_gives_what_the_scan_itself_gives():
    scan = mrlr.phantom.simulate(size=24, views=40, window=10, step_deg=23.0)
    A = scan.operator()
    wrapped = mrlr.OperatorScan(
        Pair(A, A.adjoint, scan.sequence_shape, nonnegative=True), scan.data, view_axis=1
    )
    assert wrapped.hold_out(3)[1].ray_weights.equal(scan.hold_out(3)[1].ray_weights)
    own = mrlr.run(scan, mrlr.Method(corrections="none"))
    assert distance(mrlr.run(wrapped, own.method).image, own.image) < 0.03
    assert distance(mrlr.run(wrapped).image, scan.reference) < 1.1 * distance(own.image, scan.reference)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradients_come_from_the_adjoint(dtype):
    matrix = torch.randn(4, 3, dtype=torch.complex128).numpy()
    A = Pair(lambda x: x.numpy() @ matrix.T, lambda y: y.numpy() @ matrix.conj(), (2, 2, 3), dtype)
    x = torch.randn(2, 2, 2, 3, dtype=dtype, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: A.adjoint(A(x)), x)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Pair(torch.fft.fft2, torch.fft.ifft2, (2, 8, 8), torch.complex64), "not the adjoint"),
        (lambda: Pair(lambda x: x.roll(1), lambda y: y.roll(1), (2, 8, 8)), "not the adjoint"),
        (lambda: Pair(torch.flatten, torch.flatten, (2, 8, 8)), "the adjoint returns shape"),
        (lambda: Pair(torch.neg, torch.neg, (8, 8)), "the shape must be"),
        (lambda: mrlr.OperatorScan(torch.neg, TRUTH), "operators.Pair"),
        (lambda: mrlr.OperatorScan(blur(), TRUTH[1:]), "must end in"),
        (lambda: mrlr.OperatorScan(blur(), TRUTH[None]), "one sequence"),
        (lambda: mrlr.OperatorScan(blur(), TRUTH, view_axis=3), "no axis"),
        (lambda: mrlr.run(mrlr.OperatorScan(blur(), TRUTH), mrlr.Method(name="fbp")), "for X-ray scans"),
    ],
)
def test_wrong_input_is_named(call, cause):
    with pytest.raises(mrlr.InputError, match=cause):
        call()


def sampled(places, size=32):
    """The exact Fourier transform of a phantom at complex places, in cycles a pixel."""
    image, axis = mrlr.phantom.Phantom().frames(0, size)[0].numpy(), np.arange(size) - size // 2
    waves = [np.exp(-2j * np.pi * part[..., None] * axis) for part in (places.real, places.imag)]
    return np.einsum("...i,ij,...j", waves[0], image, waves[1])[None, None].astype(np.complex64)


ALONG, SPOKES = np.linspace(-0.5, 0.5, 64, endpoint=False), np.exp(1.94j * np.arange(13))[:, None]


@pytest.mark.parametrize(
    "arrays",
    [
        {"kspace": sampled(ALONG * SPOKES)},
        {"kspace": sampled((ALONG + 1 / 128) * SPOKES).swapaxes(2, 3)},
        {"kspace": sampled((ALONG + 0.5) / 2 * np.exp(20j * ALONG) * SPOKES)},
        {"kspace": sampled(ALONG * SPOKES).reshape(1, 1, 1, -1)},
        {"kspace": np.ones((1, 1, 8, 8), np.complex64), "traj": np.zeros((8, 8, 2))},
    ],
    ids=["radial", "transposed", "spiral", "flattened", "with its trajectory"],
)
def test_other_k_space_is_refused(arrays, tmp_path):
    np.savez(tmp_path / "scan.npz", **arrays)
    with pytest.raises(mrlr.InputError, match="not Cartesian"):
        mrlr.load(tmp_path / "scan.npz")


@pytest.mark.parametrize("share", [0.1, 0.6, 1])
@pytest.mark.parametrize("kind", ["phantom", "point", "vessel", "noise", "flat"])
def test_cartesian_k_space_is_not(kind, share, tmp_path):
    image = {"phantom": TRUTH, "noise": torch.randn_like(TRUTH), "flat": TRUTH * 0 + 1}.get(
        kind, TRUTH * 0
    ).clone()
    image[:, 11 : 12 if kind == "point" else 20, 11:13] += kind in ("point", "vessel")
    mask = torch.rand(4, 1, 24) < share
    mask[..., 11:14] = True
    A = mrlr.CartesianMRI(torch.ones(1, 24, 24), mask)
    np.savez(tmp_path / "scan.npz", kspace=A.mask * noisy(A(image), 0.003))
    assert mrlr.load(tmp_path / "scan.npz").mask.equal(mask.expand(4, 24, 24))


def cartesian(images):
    frames, size, _ = images.shape
    mask = torch.rand(frames, 1, size) < 0.2
    mask[..., size // 2 - 2 : size // 2 + 2] = True
    A = mrlr.CartesianMRI(maps := torch.ones(1, size, size), mask)
    return mrlr.MRIScan(A.mask * noisy(A(images), 1e-3), mask, maps, reference=images)


def cine():
    return cartesian(mrlr.phantom.Phantom().frames(np.linspace(0, 1, 8), 32))


def contrast():
    courses = torch.linspace(0, 3, 16)[:, None] * torch.tensor([0.0, 1.0])
    return cartesian(torch.tensordot(courses.cos(), torch.rand(2, 24, 24), 1))


@pytest.mark.slow
@pytest.mark.parametrize(("make", "winner"), [(cine, "tv"), (contrast, "mrlr-llr")])
def test_mri_gets_the_method_that_is_nearer_the_truth(make, winner):
    scan = make()
    outcomes = {name: mrlr.run(scan, mrlr.Method(name=name)) for name in ("auto", "tv", "mrlr-llr")}
    assert min(("tv", "mrlr-llr"), key=lambda name: distance(outcomes[name].image, scan.reference)) == winner
    assert outcomes["auto"].method.name == winner and outcomes["auto"].image.equal(outcomes[winner].image)


def test_a_given_weight_settles_the_method_and_a_resumed_run_does_not(tmp_path, signal_at):
    scan = cine()
    with collecting_warnings():
        assert mrlr.run(scan, mrlr.Method(weight=0.01, iterations=1)).method.name == "mrlr-llr"
    with signal_at(15, 3), pytest.raises(mrlr.errors.Stopped):
        mrlr.run(scan, checkpoint=tmp_path / "checkpoint")
    assert mrlr.run(scan, checkpoint=tmp_path / "checkpoint").method.name == "tv"
