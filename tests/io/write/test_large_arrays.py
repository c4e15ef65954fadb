"""Arrays that are read and written a part at a time."""

import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mrlr_torch import InputError
from mrlr_torch.io import write
from mrlr_torch.io.read.containers import npy
from mrlr_torch.numerics import blocks
from mrlr_torch.store.disk import DiskArray

VALUES = np.random.default_rng(0).random((3, 37, 150, 21), np.float32)
slices = st.tuples(
    *(
        st.integers(0, n - 1).flatmap(lambda a, n=n: st.builds(slice, st.just(a), st.integers(a + 1, n)))
        for n in VALUES.shape
    )
)


@given(slices, st.integers(1, 3))
def test_a_disk_array_is_an_npy_file(tmp_path_factory, index, axes):
    array, index = DiskArray.create(tmp_path_factory.getbasetemp() / "disk.npy", VALUES.shape), index[:axes]
    expected = np.zeros_like(VALUES)
    array[index] = expected[index] = VALUES[index]
    assert_array_equal(np.load(array.path), expected)
    assert_array_equal(array[index], VALUES[index])


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("small", [5000, 40_000, 600_000])
def test_a_large_member_of_an_archive_is_read_in_parts(save, small, tmp_path, monkeypatch):
    monkeypatch.setattr(npy, "READ_AT_ONCE_BYTES", small)
    save(tmp_path / "a.npz", a=VALUES)
    with npy.open_archive(tmp_path / "a.npz") as tree:
        for index in np.s_[1:3, 30:, 5:99, :7], np.s_[:1, 2:4], ():
            assert_array_equal(tree["a"][index], VALUES[index])


@pytest.mark.parametrize(
    ("suffix", "read"),
    [("npy", np.load), ("tif", tifffile.imread), ("h5", lambda path: h5py.File(path)["reconstruction"][()])],
)
def test_results_are_written_in_blocks(suffix, read, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK", 20_000)
    monkeypatch.setattr(write, "LARGEST_TIFF", 1000)
    write.write_result(tmp_path / f"x.{suffix}", VALUES)
    assert_array_equal(read(tmp_path / f"x.{suffix}"), VALUES)


@pytest.mark.parametrize("image", [VALUES, VALUES[:, 0]], ids=["volumes", "images"])
def test_another_reader_opens_the_ome_zarr(image, tmp_path):
    reader, io = pytest.importorskip("ome_zarr.reader"), pytest.importorskip("ome_zarr.io")
    write.write_result(tmp_path / "x.zarr", image, pixel_size=0.25, unit="mm", settings={"weight": 2})
    node = next(iter(reader.Reader(io.parse_url(tmp_path / "x.zarr"))()))
    (full, half), space = map(np.asarray, node.data), image.ndim - 1
    assert_array_equal(full, image)
    assert half.shape == (3, *(-(-n // 2) for n in image.shape[1:]))
    assert_allclose(half[2][(3,) * space], image[2][(slice(6, 8),) * space].mean(), rtol=1e-6)
    assert [axis["name"] for axis in node.metadata["axes"]] == ["t", *"zyx"[-space:]]
    assert node.metadata["axes"][-1]["unit"] == "millimeter"
    scales = [level[0]["scale"] for level in node.metadata["coordinateTransformations"]]
    assert scales == [[1, *[0.25] * space], [1, *[0.5] * space]]


def test_only_a_store_is_replaced_and_only_by_a_whole_one(tmp_path):
    zarr = pytest.importorskip("zarr")
    (folder := tmp_path / "mine.zarr").mkdir()
    with pytest.raises(InputError, match="no Zarr store"):
        write.write_result(folder, VALUES, overwrite=True)
    write.write_result(store := tmp_path / "x.zarr", VALUES)
    with pytest.raises(InputError, match="--overwrite"):
        write.write_result(store, VALUES)
    broken = DiskArray.create(tmp_path / "broken.npy", VALUES.shape)
    broken.path.write_bytes(broken.path.read_bytes()[:-100])
    with pytest.raises(OSError, match="truncated"):
        write.write_result(store, broken, overwrite=True)
    assert_array_equal(zarr.open(store)["0"], VALUES)
    write.write_result(store, 2 * VALUES, overwrite=True)
    assert_array_equal(zarr.open(store)["0"], 2 * VALUES)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["broken.npy", "mine.zarr", "x.zarr"]


@pytest.mark.parametrize(("gaps", "warned"), [((0.85, 1, 1.15), True), ((0.9, 1, 1.1), False)])
def test_one_interval_for_uneven_frames_is_warned_of(gaps, warned, tmp_path, caplog):
    write.write_result(tmp_path / "x.tif", VALUES[0, :4], extras={"time": np.cumsum([0, *gaps])})
    assert ("unevenly spaced" in caplog.text) == warned
