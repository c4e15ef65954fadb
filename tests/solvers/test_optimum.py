"""Every method against CVXPY, whose statement of each functional is written here from its formula."""

import cvxpy as cp
import numpy as np
import pytest
import pywt
import scipy.fft
import torch

import mrlr_torch as mrlr
from mrlr_torch.operators import Warp

T, N = 3, 4
GEOMETRY = mrlr.ParallelBeam(angles_rad=np.arange(9).reshape(T, 3) * 0.8, bins=5, image_shape=(N, N))
PIXELS = np.arange(N * N).reshape(N, N)


def wavelet(x):
    basis = np.eye(N * N).reshape(-1, N, N)
    bands = pywt.wavedec2(basis, "haar", "periodization", 1)
    return x @ pywt.coeffs_to_array(bands, axes=(1, 2))[0].reshape(N * N, -1)


def patches(x, side, weights=(1, 1, 1, 1)):
    corners = [(i, j) for i in range(0, N, side) for j in range(0, N, side)]
    blocks = (x[:, PIXELS[i : i + side, j : j + side].ravel()] for i, j in corners)
    return sum(weight * cp.normNuc(block) for weight, block in zip(weights, blocks, strict=True))


def tv(x, isotropic=True):
    down, right = np.vstack([PIXELS[1:], PIXELS[-1:]]), np.hstack([PIXELS[:, 1:], PIXELS[:, -1:]])
    gradient = cp.vstack([cp.vec(x[:, to.ravel()] - x, order="C") for to in (down, right)])
    return cp.sum(cp.norm(gradient, 2 if isotropic else 1, axis=0))


def in_time(x):
    return cp.sum(cp.abs(x[1:] - x[:-1]))


def low_rank_plus_sparse(x):
    sparse = cp.Variable(x.shape)
    return 0.1 * cp.normNuc(x - sparse) + 0.02 * cp.sum(cp.abs(wavelet(sparse)))


def rolled(x):
    return x[:, np.roll(PIXELS, (1, 1), (0, 1)).ravel()]


def moved(x):
    """Frame t, read t pixels further right."""
    return cp.vstack([x[t] @ np.kron(np.eye(N), np.eye(N, k=-t)) for t in range(T)])


def in_frequencies(x):
    """The 2 × 2 subbands of each frequency in time, of which the approximation has a weight of its own."""
    z = scipy.fft.dct(np.eye(T), axis=0, norm="ortho") @ wavelet(x)
    bands = [PIXELS[i : i + 2, j : j + 2].ravel() for i in (0, 2) for j in (0, 2)]
    return sum(
        weight * cp.normNuc(cp.reshape(z[f, band], (2, 2), order="C"))
        for f in range(T)
        for weight, band in zip((0.02, 0.05, 0.05, 0.05), bands, strict=True)
    )


def reweighted(x, epsilon):
    """Each subband has its frames mixed by the weights that its SVD in the first image gives."""
    total = 0
    for band in (PIXELS[i : i + 2, j : j + 2].ravel() for i in (0, 2) for j in (0, 2)):
        u, values, _ = np.linalg.svd(wavelet(FIRST.reshape(T, -1))[:, band])
        total += cp.normNuc(u @ np.diag(epsilon / (values + epsilon)) @ u.T @ wavelet(x)[:, band])
    return total


FIRST = np.random.default_rng(0).random((T, N, N))
RIGHT = torch.stack([torch.zeros(T), torch.arange(T)], 1)[..., None, None].expand(T, 2, N, N)
METHODS = {
    "least squares": (None, lambda x: 0),
    "glr": (mrlr.GLR(0.1), lambda x: 0.1 * cp.normNuc(x)),
    "llr": (mrlr.LLR(0.05, 2), lambda x: 0.05 * patches(x, 2)),
    "llr, uneven": (mrlr.LLR(0.05, 3), lambda x: 0.05 * patches(x, 3)),
    "llr, shifted": (mrlr.LLR(0.05, 2, shifts=2), lambda x: 0.025 * (patches(x, 2) + patches(rolled(x), 2))),
    "mrlr": (mrlr.MRLR([0.1, 0.02], "haar", 1, 2), lambda x: patches(wavelet(x), 2, (0.02, 0.1, 0.1, 0.1))),
    "tv": (mrlr.TV(0.02, 0.01), lambda x: 0.02 * tv(x) + 0.01 * in_time(x)),
    "anisotropic tv": (mrlr.TV(0.02, isotropic=False), lambda x: 0.02 * tv(x, False)),
    "ftvnnr": (mrlr.FTVNNR(0.1, 0.01), lambda x: 0.1 * cp.normNuc(x) + 0.01 * tv(x)),
    "lps": (mrlr.LPlusS(0.1, 0.02, "haar", 1), low_rank_plus_sparse),
    "lps + tv": (
        mrlr.LPlusS(0.1, 0.02, "haar", 1) + mrlr.TV(0.01),
        lambda x: low_rank_plus_sparse(x) + 0.01 * tv(x),
    ),
    "mrlr-tv": (
        mrlr.MRLR(0.05, "haar", 1, 2) + 2 * mrlr.TV(0.005, 0.01),
        lambda x: 0.05 * patches(wavelet(x), 2) + 0.01 * tv(x) + 0.02 * in_time(x),
    ),
    "tnn": (mrlr.TNN([0.05, 0.02], "haar", 1, 2), in_frequencies),
    "reweighted": (
        mrlr.Reweighted(mrlr.MRLR(0.1, "haar", 1, 2), torch.tensor(FIRST).float(), epsilon=4) + mrlr.TV(0.01),
        lambda x: 0.1 * reweighted(x, 0.4) + 0.01 * tv(x),
    ),
    "motion": (
        (mrlr.GLR(0.05) + mrlr.TV(0, 0.02)) @ Warp(RIGHT) + mrlr.TV(0.01),
        lambda x: 0.05 * cp.normNuc(moved(x)) + 0.02 * in_time(moved(x)) + 0.01 * tv(x),
    ),
}


DATA_TERMS = {
    "huber": (mrlr.priors.Huber(0.2), lambda r: cp.sum(cp.huber(r, 0.2)) / 2),
    "l1": (mrlr.priors.L1Norm(), cp.norm1),
}


@pytest.mark.parametrize("name", DATA_TERMS)
def test_another_data_term_reaches_its_optimum(name, device):
    (term, formula), A = DATA_TERMS[name], mrlr.Projector(GEOMETRY)
    data, weights = A(torch.rand(T, N, N)) + 5 * (torch.rand(T, 3, 5) > 0.9), torch.rand(T, 3, 5)
    matrices = A(torch.eye(N * N).view(-1, 1, N, N).expand(-1, T, N, N)).flatten(2).permute(1, 2, 0).numpy()
    x, roots, lines = cp.Variable((T, N * N), nonneg=True), weights.sqrt().flatten(1).numpy(), data.flatten(1)
    misfit = sum(formula(cp.multiply(roots[t], matrices[t] @ x[t] - lines[t].numpy())) for t in range(T))
    best = cp.Problem(cp.Minimize(misfit / A.norm() ** 2 + 0.02 * tv(x))).solve(cp.CLARABEL)
    options = {"ray_weights": weights, "data_term": term, "tolerance": 2e-5, "iterations": 5000}
    result = mrlr.reconstruct(A.to(device), data.to(device), mrlr.TV(0.02), **options)
    assert result.converged and result.history["objective"][-1] == pytest.approx(best, rel=1e-3)
    with pytest.raises(mrlr.InputError, match="only least squares"):
        mrlr.reconstruct(A, data.to(device), data_term=term, solver="pdfp")


@pytest.mark.parametrize(
    ("solver", "nonnegative"), [("pdhg", True), ("pdhg", False), ("staggered", True), ("pdfp", True)]
)
@pytest.mark.parametrize("name", METHODS)
def test_the_objective_is_the_optimum(name, solver, nonnegative, device):
    prior, formula = METHODS[name]
    A, truth = mrlr.Projector(GEOMETRY), torch.rand(T, N, N) * (torch.rand(N, N) > 0.4)
    data, ray_weights = A(truth) + 0.3 * torch.randn(T, 3, 5), torch.rand(T, 3, 5) * (torch.rand(5) > 0.1)
    matrices = A(torch.eye(N * N).view(-1, 1, N, N).expand(-1, T, N, N)).flatten(2).permute(1, 2, 0).numpy()
    scale = ray_weights.sqrt().flatten(1).numpy() / max(np.linalg.norm(m, 2) for m in matrices)

    def minimum(constraints):
        x = cp.Variable((T, N * N))
        residuals = (cp.multiply(scale[t], matrices[t] @ x[t] - data[t].flatten().numpy()) for t in range(T))
        return cp.Problem(
            cp.Minimize(sum(map(cp.sum_squares, residuals)) / 2 + formula(x)), constraints(x)
        ).solve(cp.CLARABEL)

    if prior is None and (solver == "pdfp" or not nonnegative):
        pytest.skip("without a prior or a constraint the problem is too ill-posed for a quick test")
    options = {"ray_weights": ray_weights, "nonnegative": nonnegative, "tolerance": 2e-5, "iterations": 5000}
    result = mrlr.reconstruct(A.to(device), data.to(device), prior, solver=solver, **options)
    best = minimum(lambda x: [x >= 0] * nonnegative)
    assert result.converged
    assert result.history["objective"][-1] == pytest.approx(best, rel=1e-3)
    assert minimum(lambda x: [x == result.image.flatten(1).cpu().numpy()]) == pytest.approx(best, rel=1e-3)
