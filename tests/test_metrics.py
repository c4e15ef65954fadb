import numpy as np
import pytest
import torch

from mrlr_torch import InputError, metrics
from mrlr_torch.phantom import Phantom
from tests.examples import peers

ALL = [metrics.relative_error, metrics.psnr, metrics.ssim, metrics.haarpsi]


@pytest.fixture(params=[(48, 48), (37, 42)])
def pair(request, device):
    height, width = request.param
    reference = Phantom().frames([0.0, 0.5, 1.0], 48)[:, :height, :width].to(device)
    return (reference + 0.1 * torch.randn_like(reference)).clamp_min(0), reference


def test_error_psnr_and_ssim_equal_scikit_image(pair):
    peer = pytest.importorskip("skimage.metrics")
    images, references = (x.double().cpu().numpy() for x in pair)
    span = {"data_range": np.ptp(references)}
    window = {"gaussian_weights": True, "use_sample_covariance": False}
    for ours, theirs, options in [
        (metrics.relative_error, peer.normalized_root_mse, {}),
        (metrics.psnr, peer.peak_signal_noise_ratio, span),
        (metrics.ssim, peer.structural_similarity, span | window),
    ]:
        expected = [theirs(b, a, **options) for a, b in zip(images, references, strict=True)]
        np.testing.assert_allclose(ours(*pair).cpu(), expected, rtol=1e-9)


def test_haarpsi_equals_deepinv(pair):
    peer = peers.deepinv().loss.metric.HaarPSI(C=30.0, alpha=4.2)
    top = max(x.max() for x in pair)
    expected = peer(*((x / top)[:, None] for x in pair))
    np.testing.assert_allclose(metrics.haarpsi(*pair).cpu(), expected.cpu(), rtol=1e-4)


@pytest.mark.parametrize("metric", ALL)
def test_scale_phase_batches_and_volumes(metric, pair):
    expected = metric(*pair)
    torch.testing.assert_close(metric(*(1e-6j * x for x in pair)), expected, rtol=1e-5, atol=0)
    torch.testing.assert_close(metric(*(x.expand(2, *x.shape) for x in pair)), expected.expand(2, 3))
    volumes = (x[:, None].expand(-1, 4, -1, -1) for x in pair)
    torch.testing.assert_close(metric(*volumes, ndim=3), expected)
    assert metric(*(x[0] for x in pair)).shape == ()


@pytest.mark.parametrize(("metric", "best"), list(zip(ALL, [0, np.inf, 1, 1], strict=True)))
def test_an_equal_image_scores_best_and_another_shape_is_refused(metric, best):
    x = torch.rand(16, 16)
    assert float(metric(x, x)) == pytest.approx(best)
    with pytest.raises(InputError, match="its reference"):
        metric(x, x[1:])
