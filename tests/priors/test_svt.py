import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.func import grad, vmap

from mrlr_torch import InputError, svt
from mrlr_torch.priors import spectrum as spectra
from mrlr_torch.priors.thresholding import clip_singular_values, nuclear_norm

SPECTRA = {
    "distinct": [3.0, 2.0, 1.2, 0.3],
    "zero": [0.0, 0.0, 0.0, 0.0],
    "rank-deficient": [2.0, 0.4, 0.0, 0.0],
    "repeated": [2.0, 2.0, 0.5, 0.5],
    "all equal": [1.5, 1.5, 1.5, 1.5],
}
DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])


def by_svd(matrices, threshold):
    u, values, vh = torch.linalg.svd(matrices, full_matrices=False)
    return (u * (values - threshold).clamp_min(0).unsqueeze(-2)) @ vh


def having(values, count, shape, dtype, device):
    u, _, vh = torch.linalg.svd(torch.randn(count, *shape, dtype=dtype, device=device), full_matrices=False)
    return (u * torch.tensor(values, dtype=torch.float64, device=device)) @ vh


@DTYPES
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("shape", [(7, 4), (4, 4), (4, 6)])
@pytest.mark.parametrize("count", [1, 19], ids=["LAPACK", "lockstep"])
def test_values_and_gradients(spectrum, shape, count, dtype, device):
    a = having(SPECTRA[spectrum], count, shape, dtype, device).requires_grad_()
    t = torch.linspace(0.7, 0.9, count, dtype=torch.float64, device=device).requires_grad_()
    torch.testing.assert_close(svt(a, t), by_svd(a, t[:, None]), rtol=0, atol=1e-12)
    for function in (svt, clip_singular_values):
        assert torch.autograd.gradcheck(function, (a, t), fast_mode=count > 1, atol=1e-7, rtol=1e-6)


@DTYPES
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("count", [1, 19])
def test_a_threshold_of_zero_is_the_identity(spectrum, count, dtype, device):
    a = having(SPECTRA[spectrum], count, (7, 4), dtype, device).requires_grad_()
    t, direction = a.real.new_zeros(()).requires_grad_(), torch.randn_like(a)
    torch.testing.assert_close(svt(a, t), a)
    to_a, to_t = torch.autograd.grad(svt(a, t), (a, t), direction)
    torch.testing.assert_close(to_a, direction)
    from_above = ((by_svd(a, 1e-6) - a).conj() * direction).real.sum() / 1e-6
    torch.testing.assert_close(to_t, from_above, rtol=1e-4, atol=1e-4)


@given(
    st.integers(1, 40),
    st.integers(1, 110),
    st.integers(1, 110),
    st.integers(1, 110),
    st.sampled_from([torch.float32, torch.complex64]),
    st.sampled_from([1e-20, 1.0, 1e20]),
    st.floats(1e-3, 1.1),
)
def test_single_precision_at_any_size_rank_and_scale(count, m, n, rank, dtype, scale, share):
    a = torch.randn(count, m, rank, dtype=dtype) @ torch.randn(count, rank, n, dtype=dtype) * scale
    wide = a.to(torch.promote_types(dtype, torch.float64))
    values = torch.linalg.svdvals(wide)
    threshold = share * float(values.max())
    for matrices in (a, a.mT.contiguous().mT):
        assert svt(matrices, threshold).dtype == dtype
        assert (svt(matrices, threshold) - by_svd(wide, threshold)).abs().max() < 1e-5 * values.max()
    assert torch.allclose(nuclear_norm(a).double(), values.sum(-1), rtol=1e-5, atol=0)


def test_small_singular_values_survive_in_single_precision(device):
    a = having([1.0, 1e-2, 1e-4, 1e-5], 8, (500, 4), torch.float64, device)
    values = torch.linalg.svdvals(svt(a.float(), 5e-5).double())
    assert (values - torch.tensor([1 - 5e-5, 1e-2 - 5e-5, 5e-5, 0]).to(values)).abs().max() < 1e-6


@DTYPES
@pytest.mark.parametrize("count", [2, 19])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_bad_entry_shows_in_its_own_matrix_only(count, bad, dtype, device):
    a = torch.randn(count, 7, 4, dtype=dtype, device=device)
    a[0, 2, 1] = bad
    for function in (svt, clip_singular_values):
        assert not function(a, 1.0)[0].isfinite().all()
    torch.testing.assert_close(svt(a, 1.0)[1:], by_svd(a[1:], 1.0))


def test_thresholds_broadcast_and_torch_func_works(device):
    a, t = torch.randn(2, 3, 6, 4, device=device).double(), torch.rand(2, 1, device=device).double()
    torch.testing.assert_close(svt(a, t), by_svd(a, t[..., None]))
    torch.testing.assert_close(svt(a, t[..., None, None]), svt(a, t))
    torch.testing.assert_close(vmap(svt)(a, t), svt(a, t))
    found = vmap(grad(lambda a, t: svt(a, t).sin().sum(), (0, 1)))(a, t)
    a.requires_grad_(), t.requires_grad_()
    torch.testing.assert_close(found, torch.autograd.grad(by_svd(a, t[..., None]).sin().sum(), (a, t)))


def test_a_second_derivative_is_refused_not_wrong():
    a = torch.randn(5, 3, requires_grad=True)
    (first,) = torch.autograd.grad(svt(a, 0.5).sum(), a, create_graph=True)
    with pytest.raises(NotImplementedError, match="no second derivative"):
        first.sum().backward()


@pytest.mark.parametrize(
    ("shape", "threshold", "words"),
    [
        ((3,), 1.0, "needs matrices"),
        ((3, 3), -1.0, "not be negative"),
        ((3, 3), torch.tensor(-1.0), "not be negative"),
        ((2, 3, 3), torch.ones(3), "does not fit"),
    ],
)
def test_wrong_input_is_named(shape, threshold, words):
    with pytest.raises(InputError, match=words):
        svt(torch.ones(shape), threshold)


@pytest.mark.parametrize(
    ("limit", "value", "calls"), [("EIGH_MATRICES", 3, [3, 3, 1]), ("CHUNK_ENTRIES", 5, [1] * 7)]
)
@pytest.mark.parametrize("flipped", [False, True])
def test_eigh_goes_in_chunks(limit, value, calls, flipped, monkeypatch):
    a, t = torch.randn(7, 6, 4, dtype=torch.complex128), torch.rand(7, dtype=torch.float64) + 1
    a, eigh, sizes = (a.mT.contiguous().mT if flipped else a), torch.linalg.eigh, []
    monkeypatch.setattr(spectra, limit, value)
    monkeypatch.setattr(spectra, "MOST_COLUMNS", 0)
    monkeypatch.setattr(torch.linalg, "eigh", lambda grams: sizes.append(len(grams)) or eigh(grams))
    torch.testing.assert_close(svt(a, t), by_svd(a, t[:, None]))
    torch.testing.assert_close(nuclear_norm(a), torch.linalg.svdvals(a).sum(1))
    found, expected = (
        grad(lambda a, f=f: f(a).abs().sum())(a)
        for f in (lambda a: svt(a, t), lambda a: by_svd(a, t[:, None]))
    )
    torch.testing.assert_close(found, expected)
    assert sizes == calls * 4
