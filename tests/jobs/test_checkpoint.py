import json
from dataclasses import replace

import numpy as np
import pytest
import torch

from mrlr_torch import InputError, Method, ParallelBeam, Scan
from mrlr_torch.jobs.checkpoint import read_checkpoint, write_checkpoint
from mrlr_torch.jobs.fingerprint import differences, fingerprint

GEOMETRY = ParallelBeam(angles_rad=[[0, 1], [2, 3]], bins=4, image_shape=(4, 4))
SCAN = Scan(torch.ones(2, 2, 4), GEOMETRY)
MARK = fingerprint(SCAN, Method())


def test_tensors_come_back_as_they_were(tmp_path):
    snapshot = {
        "final/x": torch.rand(3, 500, dtype=torch.complex64).conj(),
        "final/iteration": torch.tensor(7),
        "done/weights": torch.tensor(0.1, dtype=torch.float64).expand(2, 3),
    }
    write_checkpoint(tmp_path / "c", snapshot, MARK)
    mark, found = read_checkpoint(tmp_path / "c")
    assert mark == MARK
    torch.testing.assert_close(found, snapshot, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("scan", "method", "changed"),
    [
        (replace(SCAN, reference=torch.ones(2, 4, 4), metadata={"a": "b"}), Method(), ""),
        (replace(SCAN, sinogram=2 * SCAN.sinogram), Method(), "other data"),
        (replace(SCAN, ray_weights=torch.rand(4)), Method(), "other data"),
        (replace(SCAN, geometry=replace(GEOMETRY, axis_offset_bins=0.1)), Method(), "other geometry"),
        (replace(SCAN, view_index=torch.tensor([[0, 1], [1, 2]])), Method(), "other geometry"),
        (SCAN, Method(name="llr"), "method auto instead of llr"),
    ],
)
def test_the_fingerprint(scan, method, changed):
    assert differences(MARK, fingerprint(scan, method)) == changed


def test_a_rectangle_is_not_a_list_of_levels():
    assert fingerprint(SCAN, Method(patch=(8, 4))) != fingerprint(SCAN, Method(patch=[8, 4]))


def test_one_flipped_bit_is_noticed(tmp_path):
    path = tmp_path / "c"
    write_checkpoint(path, {"x": torch.zeros(10_000)}, MARK)
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read_checkpoint(path)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"x": 1}, "not a checkpoint"),
        ({"header": json.dumps({"format_version": 99})}, "format version is 99"),
        ({"header": np.array({"format_version": 1})}, "allow_pickle=False"),
    ],
)
def test_foreign_files_are_refused(tmp_path, arrays, message):
    np.savez(tmp_path / "c.npz", **arrays)
    with pytest.raises(InputError, match=message):
        read_checkpoint(tmp_path / "c.npz")
