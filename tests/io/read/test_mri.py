import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrlr_torch import load
from mrlr_torch.errors import InputError
from tests.io.files import write_mat, write_npz

RNG = np.random.default_rng(0)
MASK = RNG.random((3, 1, 5)) < 0.6
KSPACE = RNG.normal(size=(3, 2, 6, 10)).view(complex) * MASK[:, None]
MAPS = RNG.normal(size=(2, 6, 10)).view(complex)


def test_named_arrays(tmp_path):
    arrays = {"kspace": KSPACE, "mask": MASK, "coil_maps": MAPS}
    for path in (write_npz(tmp_path / "scan.npz", **arrays), write_mat(tmp_path / "scan.mat", arrays)):
        scan = load(path)
        for name, expected in arrays.items():
            assert_allclose(getattr(scan, name).numpy(), expected, atol=1e-6)


def test_the_mask_defaults_to_what_was_sampled(tmp_path):
    scan = load(write_npz(tmp_path / "scan.npz", kspace=KSPACE), coil_maps=MAPS)
    assert (scan.mask.numpy() == MASK).all()


def test_what_is_missing_or_out_of_place_is_named(tmp_path):
    write_npz(tmp_path / "scan.npz", kspace=KSPACE)
    (tmp_path / "short.hdr").write_text("# Dimensions\n4 4\n")
    (tmp_path / "short.cfl").write_bytes(bytes(100))
    for name, options, message in (
        ("scan.npz", {}, "--coil-maps"),
        ("scan.npz", {"binning": 2}, "binning does not apply"),
        ("short.cfl", {}, "truncated"),
    ):
        with pytest.raises(InputError, match=message):
            load(tmp_path / name, **options)


@pytest.mark.skipif(not shutil.which("bart"), reason="BART is not installed")
@pytest.mark.parametrize("name", ["k", "k.cfl", "k.hdr"])
def test_barts_kspace_is_the_centred_fft_of_its_images(tmp_path, name):
    script = """index 0 6 y; index 1 5 x; index 10 3 t; zexp -i x wave; zexp -i t phase
        fmac y wave still; fmac still phase image; ones 4 6 5 1 2 ones; noise -s 1 ones maps
        fmac image maps coils; fft -u 3 coils k"""
    for command in script.replace("\n", ";").split(";"):
        subprocess.run(["bart", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    scan = load(tmp_path / name, coil_maps=tmp_path / "maps")
    t, y, x = np.indices((3, 6, 5))
    coils = (y * np.exp(1j * (x + t)))[:, None] * scan.coil_maps.numpy()
    expected = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(coils, (2, 3)), norm="ortho"), (2, 3))
    assert_allclose(scan.kspace.numpy(), expected, atol=1e-4)
