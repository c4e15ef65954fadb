import logging
import shutil
import signal
import subprocess

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrlr_torch import load
from mrlr_torch.errors import InputError
from mrlr_torch.io.read import mri as reader
from tests.io import mri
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
        ("scan.npz", {}, "cannot be estimated.*--coil-maps"),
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


def closed_form(frames=2):
    return np.array([mri.kspace(frame) for frame in range(frames)], np.complex64)


@pytest.mark.parametrize(
    ("name", "dataset"), [("k.npz", None), ("k.npz", "raw"), ("k.mat", None), ("k", None)]
)
def test_missing_maps_are_estimated_and_the_log_says_so(tmp_path, name, dataset, caplog):
    kspace = closed_form()
    write_npz(tmp_path / "k.npz", **{dataset or "kspace": kspace})
    write_mat(tmp_path / "k.mat", {"kspace": kspace})
    (tmp_path / "k.hdr").write_text("# Dimensions\n20 24 1 3 1 1 1 1 1 1 2\n")
    kspace.swapaxes(2, 3).tofile(tmp_path / "k.cfl")
    caplog.set_level(logging.INFO)
    scan = load(tmp_path / name, dataset=dataset)
    truth = np.linalg.norm(mri.maps() * mri.image(1), axis=0)
    assert_allclose(scan.operator().H(scan.kspace)[1].abs().numpy(), truth, atol=0.01 * truth.max())
    [record] = caplog.records
    assert record.levelno == logging.INFO and "ESPIRiT, from the central 20 × 24" in record.message


def test_a_body_that_is_wider_than_the_field_gets_a_warning(tmp_path, caplog):
    y, x = np.mgrid[-1:1:48j, -1:1:24j]
    coils = np.array([np.exp(1.5 * y), np.exp(-1.5 * y), np.exp(1j * x + y)]) * (np.hypot(x, y) < 0.9)
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(coils, (1, 2))), (1, 2))[None]
    load(write_npz(tmp_path / "whole.npz", kspace=kspace))
    assert not caplog.messages
    load(write_npz(tmp_path / "folded.npz", kspace=kspace[:, :, ::2]))
    assert "wider than the field of view" in caplog.text


def test_a_reference_is_not_scored_against_an_image_of_estimated_maps(tmp_path, caplog):
    path = write_npz(tmp_path / "scan.npz", kspace=closed_form(1), reference=mri.image()[None])
    assert load(path, coil_maps=mri.maps()).reference is not None and not caplog.messages
    assert load(path).reference is None and "the reference is not used" in caplog.text


@pytest.mark.parametrize("order", [(0, 2, 3, 1), (2, 3, 1, 0), (3, 2, 1, 0)])
def test_axes_in_another_order_get_no_maps(tmp_path, order):
    kspace = np.tile(closed_form(9), (1, 3, 1, 1)).transpose(order)
    with pytest.raises(InputError, match="reorder the axes"):
        load(write_npz(tmp_path / "scan.npz", kspace=kspace))


def test_more_coils_than_rows_are_no_other_order(tmp_path):
    gains = np.exp(-(np.linspace(-1, 1, 30) ** 2))[:, None, None]  # the middle ones are nearest to the body
    kspace = gains * np.tile(closed_form(1), (1, 10, 1, 1))
    assert load(write_npz(tmp_path / "scan.npz", kspace=kspace)).coil_maps.shape == (30, 20, 24)


def test_the_slices_of_a_fastmri_file_share_no_maps(tmp_path):
    with h5py.File(tmp_path / "knee.h5", "w") as file:
        file.update(kspace=closed_form(), ismrmrd_header="<ismrmrdHeader/>")
    with pytest.raises(InputError, match="2 slices are no frames"):
        load(tmp_path / "knee.h5")


def test_a_run_resumes_on_a_processor_that_rounds_the_maps_otherwise(mrlr, signal_at, monkeypatch):
    write_npz("k.npz", kspace=closed_form())
    command = "reconstruct k.npz -o k.h5 --method tv --weight 0.01 --iterations 30 --tolerance 0"
    with signal_at(signal.SIGTERM):
        assert mrlr(command).code
    exact = reader.espirit
    monkeypatch.setattr(reader, "espirit", lambda kspace, *rest: exact(kspace * (1 + 1e-6j), *rest))
    write_npz("k.npz", kspace=1.01 * closed_form())
    assert "other data" in mrlr(command, "--resume").err
    write_npz("k.npz", kspace=closed_form())
    reply = mrlr(command, "--resume")
    assert reply.code == 0 and "resuming" in reply.err
