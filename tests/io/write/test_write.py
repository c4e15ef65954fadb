import errno
import os
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image

from mrlr_torch.errors import InputError
from mrlr_torch.io.write import check_format, read_result, write_result
from mrlr_torch.store.atomic import atomic_write, check_output, discard

IMAGE = np.random.default_rng(0).random((3, 4, 5), np.float32)


def test_npy_is_the_bare_array(tmp_path):
    write_result(tmp_path / "x.NPY", IMAGE)
    np.testing.assert_array_equal(np.load(tmp_path / "x.NPY"), IMAGE, strict=True)


def test_hdf5_holds_everything(tmp_path):
    path = tmp_path / "x.h5"
    settings = {"weight": np.float32(0.5), "input": Path("ä.npz"), "rows": None}
    details = {"history": {"change": [1.0, 0.1]}, "extras": {"motion": -IMAGE}}
    write_result(path, 1j * IMAGE, pixel_size=0.2, unit="mm", settings=settings, **details)
    saved = read_result(path)
    assert saved.settings == {"weight": 0.5, "input": "ä.npz", "rows": None}
    assert (saved.pixel_size, saved.unit, saved.history) == (0.2, "mm", details["history"])
    assert saved.versions["numpy"] == np.__version__
    np.testing.assert_array_equal(saved.extras["motion"], -IMAGE)
    with h5py.File(path, "r+") as file:
        np.testing.assert_array_equal(file["reconstruction"], 1j * IMAGE)
        file.attrs["format_version"] += 1
    with pytest.raises(InputError, match=r"^x.h5: its format version 2 is newer"):
        read_result(path)


@pytest.mark.parametrize("image", [IMAGE, -1j * IMAGE, np.stack([IMAGE, IMAGE], 1)])
def test_tiff_is_an_imagej_time_stack(tmp_path, image):
    write_result(tmp_path / "x.tif", image, pixel_size=0.125, unit="mm")
    with Image.open(tmp_path / "x.tif") as file:
        description = dict(line.split("=") for line in file.tag_v2[270].split())
        assert (description["frames"], description["unit"], file.tag_v2[282]) == ("3", "mm", 8)
        assert description.get("slices") == ("2" if image.ndim == 4 else None)
        file.seek(file.n_frames - 1)
        np.testing.assert_array_equal(file, IMAGE[-1])


@pytest.mark.parametrize("suffix", [".npy", ".h5", ".tif"])
def test_a_write_that_runs_out_of_room_keeps_the_old_file(tmp_path, suffix):
    resource = pytest.importorskip("resource")
    path = tmp_path / f"x{suffix}"
    path.write_text("old")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, before[1]))
    try:
        with pytest.raises(OSError, match=path.name) as caught:
            write_result(path, np.zeros((2, 512, 512), np.float32), overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert caught.value.errno == errno.EFBIG
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_bad_outputs_are_refused_beforehand(tmp_path):
    (tmp_path / "old.npy").touch()
    for name, message in (("old.npy", "--overwrite"), ("no/x.npy", "does not exist"), (".", "is a folder")):
        with pytest.raises(InputError, match=message):
            check_output(tmp_path / name)
    with pytest.raises(InputError, match="must end in"):
        check_format("x.png")
    check_output(tmp_path / "old.npy", overwrite=True)
    assert [file.name for file in tmp_path.iterdir()] == ["old.npy"]


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    with pytest.raises(InputError, match="exists"), atomic_write(tmp_path / "x"):
        (tmp_path / "x").write_text("theirs")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["theirs"]


def test_without_hard_links_the_file_is_renamed(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    with atomic_write(tmp_path / "x") as draft:
        draft.write_text("ours")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("x", "ours")]


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX permissions")
def test_the_file_has_the_usual_permissions(tmp_path):
    (tmp_path / "usual").write_text("")
    write_result(tmp_path / "x.npy", IMAGE)
    assert (tmp_path / "x.npy").stat().st_mode == (tmp_path / "usual").stat().st_mode


def test_discard_removes_a_files_own_drafts_only(tmp_path):
    ours, other = (tmp_path / f"{'[long]' * 9}{n}.bin" for n in (1, 2))
    abandoned = [atomic_write(path) for path in (ours, other)]
    _, others_draft = (writing.__enter__() for writing in abandoned)
    ours.touch()
    discard(ours)
    assert list(tmp_path.iterdir()) == [others_draft]
