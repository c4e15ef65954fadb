import numpy as np
import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st

from mrlr_torch import InputError
from mrlr_torch.operators import Wavelet
from mrlr_torch.operators.wavelet import subbands
from tests.operators.exact import distance

pytestmark = pytest.mark.filterwarnings("ignore:Level value of")


@pytest.mark.parametrize("family", ["haar", "db", "sym", "coif", "dmey"])
@pytest.mark.parametrize("shape", [(16, 40), (4, 8, 12)])
def test_it_equals_pywavelets_periodization(family, shape, device):
    x = torch.randn(shape, dtype=torch.float64, device=device)
    for name in pywt.wavelist(family):
        W = Wavelet(name, 2, len(shape)).to(device)
        bands = pywt.wavedecn(x.cpu().numpy(), name, "periodization", 2)
        expected, inverse = pywt.coeffs_to_array(bands)[0], pywt.waverecn(bands, name, "periodization")
        for transform in (W.compute, W._with_ptwt):
            assert distance(transform(x, False), expected) < 1e-12, name
            assert distance(transform(torch.tensor(expected).to(x), True), inverse) < 1e-12, name


def test_the_subbands_come_in_pywavelets_order():
    for shape in [(8, 12), (4, 8, 12)]:
        x = torch.randn(shape).double()
        approximation, *details = pywt.wavedecn(x.numpy(), "db2", "periodization", 2)
        expected = [level[key] for level in details[::-1] for key in sorted(level)] + [approximation]
        found = [Wavelet("db2", 2, len(shape))(x)[box] for level in subbands(shape, 2) for box in level]
        for a, b in zip(found, expected, strict=True):
            np.testing.assert_allclose(a, b, atol=1e-12)


@given(
    st.lists(st.integers(1, 37), min_size=2, max_size=3),
    st.sampled_from(["haar", "db3", "coif2"]),
    st.integers(1, 5),
)
def test_any_size_is_unitary_and_the_same_on_both_paths(shape, name, levels):
    W, x = Wavelet(name, levels, len(shape)), torch.randn(2, *shape).double()
    assert float(W(x).norm()) == pytest.approx(float(x.norm()))
    assert distance(W.H(W(x)), x) < 1e-10
    for inverse in (False, True):
        assert distance(W.compute(x, inverse), W._with_ptwt(x, inverse)) < 1e-12
        assert distance(W.compute(x.float(), inverse), W._with_ptwt(x, inverse)) < 1e-5


def test_a_model_in_half_precision_keeps_the_filters_whole(device):
    W, x = Wavelet().to(device, torch.bfloat16), torch.randn(16, 16, device=device)
    assert distance(W._with_ptwt(W._with_ptwt(x, False), True), x) < 1e-6


@pytest.mark.parametrize(("name", "words"), [("bior2.2", "not orthogonal"), ("db33x", "did you mean 'db33'")])
def test_a_wrong_wavelet_is_named(name, words):
    with pytest.raises(InputError, match=words):
        Wavelet(name)
