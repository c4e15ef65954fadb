import numpy as np
import pytest
import torch

from mrlr_torch import InputError, Method, ParallelBeam, Scan
from mrlr_torch.jobs.capacity import gpu_workspace, require_room
from mrlr_torch.methods.preflight import memory_needed
from mrlr_torch.priors.spectrum import EIGH_BYTES, EIGH_MATRICES

GEOMETRY = ParallelBeam(angles_rad=np.zeros((32, 2)), bins=8, rows=4, image_shape=(256, 256, 256))
SCAN = Scan(torch.ones(GEOMETRY.sinogram_shape), GEOMETRY)


def test_the_workspace_of_thresholding_is_one_chunks():
    def workspace(name):
        return gpu_workspace(SCAN, Method(name=name, weight=1.0), SCAN.sequence_shape)

    assert workspace("tv") == 6 * 32 * 2 * 8 * 4  # the projector's table alone
    assert EIGH_MATRICES * EIGH_BYTES < workspace("mrlr") < 2**29  # for all 32,768 patches it would be 9 GB
    assert workspace("glr") == pytest.approx(8 * 32 * 256**3, rel=1e-3)  # one matrix, in float64


def test_a_gpu_needs_room_for_the_workspace(monkeypatch):
    method = Method(name="mrlr", weight=1.0, corrections="none")
    free = memory_needed(SCAN, method) + gpu_workspace(SCAN, method, SCAN.sequence_shape)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (free, free))
    require_room(SCAN, method, torch.device("cuda"))
    free -= 1
    with pytest.raises(InputError, match=r"is free on cuda; --size .* would fit"):
        require_room(SCAN, method, torch.device("cuda"))
