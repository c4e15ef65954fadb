"""No run destroys its input, another program's files, or the work of another run."""

import os
import signal
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import mrlr_torch
from mrlr_torch import InputError
from mrlr_torch.jobs import job
from mrlr_torch.store.atomic import locked
from tests.cli.scans import ANGLES, QUICK, SINOGRAM, serial, write_scan


def hdf5(name, **contents):
    with h5py.File(name, "w") as file:
        for key, value in contents.items():
            file.create_virtual_dataset(key, value) if isinstance(value, h5py.VirtualLayout) else file.update(
                {key: value}
            )


def linked():
    hdf5("x.h5", data=SINOGRAM)
    hdf5("scan.nxs", sinogram=h5py.ExternalLink("x.h5", "data"), angles_deg=ANGLES)
    return "scan.nxs -o x.h5"


def linked_twice():
    hdf5("data.h5", data=SINOGRAM)
    hdf5("x.h5", data=h5py.ExternalLink("data.h5", "data"))
    hdf5("scan.nxs", sinogram=h5py.ExternalLink("x.h5", "data"), angles_deg=ANGLES)
    return "scan.nxs -o x.h5"


def virtual():
    hdf5("x.h5", data=SINOGRAM)
    layout = h5py.VirtualLayout(SINOGRAM.shape, SINOGRAM.dtype)
    layout[:] = h5py.VirtualSource("x.h5", "data", SINOGRAM.shape)
    hdf5("scan.nxs", sinogram=layout, angles_deg=ANGLES)
    return "scan.nxs -o x.h5"


def angles():
    np.save("x.npy", ANGLES)
    return "scan.npz --angles x.npy -o x.npy"


def weights_beside_the_result():
    np.save("x.motion.npy", np.ones(24))
    return "scan.npz --ray-weights x.motion.npy --window 12 --method motion -o x.tif"


def named_flats():
    hdf5("x.h5", white=np.ones((1, 24)))
    return "scan.npz --flats x.h5:white -o x.h5"


def projection():
    Path("views").mkdir()
    for number, view in enumerate(SINOGRAM):
        tifffile.imwrite(f"views/p{number}.tif", view[None])
    return "views --angles 0:180 -o views/p7.tif"


def other_name():
    np.save("views.npy", SINOGRAM)
    Path("x.npy").symlink_to("views.npy")
    return "views.npy --angles 0:180 -o x.npy"


def within_the_result():
    pytest.importorskip("zarr")
    mrlr_torch.run_file("scan.npz", "x.zarr", {"method": "fbp"})
    np.save("x.zarr/0/angles.npy", ANGLES)
    return "scan.npz --angles x.zarr/0/angles.npy -o x.zarr"


def within_the_checkpoint():
    write_scan(Path("x.npy.checkpoint/scan.npz"))
    return "x.npy.checkpoint/scan.npz -o x.npy --resume"


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "make",
    [
        *(
            linked,
            linked_twice,
            virtual,
            angles,
            weights_beside_the_result,
            named_flats,
            projection,
            other_name,
        ),
        *(within_the_result, within_the_checkpoint),
    ],
)
def test_no_input_is_replaced(make, mrlr):
    arguments, before = make(), contents()
    assert "the input" in mrlr("reconstruct", arguments, "--overwrite").refusal()
    assert contents() == before


def test_a_batch_replaces_no_file_that_another_of_its_jobs_reads(mrlr):
    pytest.importorskip("distributed")
    write_scan(Path("x.npz"))
    linked()
    assert "this is the input" in mrlr("batch scan.nxs x.npz -o . --format h5 --overwrite").refusal()


def test_only_a_zarr_result_of_ours_is_replaced(mrlr):
    zarr, run = pytest.importorskip("zarr"), "reconstruct scan.npz --method fbp --overwrite -o"
    for version in (2, 3):
        zarr.open_group(f"v{version}.zarr", mode="w", zarr_format=version).create_array("raw", data=SINOGRAM)
        assert "no Zarr store that mrlr has written" in mrlr(run, f"v{version}.zarr").refusal()
    assert [mrlr(run, "x.zarr").code for _ in range(2)] == [0, 0]
    zarr.open_group("x.zarr").create_group("labels")
    assert "labels has been added" in mrlr(run, "x.zarr").refusal()


def test_a_folder_that_is_no_checkpoint_is_left_alone(mrlr):
    write_scan(Path("mine/scan.npz"))
    with pytest.raises(InputError, match="damaged or no checkpoint"):
        mrlr_torch.run(mrlr_torch.load("scan.npz"), checkpoint="mine")
    assert Path("mine/scan.npz").exists()


def test_one_run_at_a_time_has_an_output(mrlr, monkeypatch):
    Path("here").symlink_to(".")
    write_scan(Path("other.npz"), 2)
    replies, save = [], job.save

    def save_after_others_have_tried(*arguments, **options):
        replies.extend(
            mrlr("reconstruct other.npz --overwrite --resume -o", name, QUICK)
            for name in ("x.npy", "here/x.npy")
        )
        with pytest.raises(InputError, match="another run is using it"):
            mrlr_torch.run(mrlr_torch.load("other.npz"), checkpoint="x.npy.checkpoint")
        save(*arguments, **options)

    monkeypatch.setattr(job, "save", save_after_others_have_tried)
    assert mrlr("reconstruct scan.npz -o x.npy", QUICK).code == 0
    assert [("another run is using it" in reply.err, reply.code) for reply in replies] == [(True, 2)] * 2
    np.testing.assert_array_equal(np.load("x.npy"), serial())


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_lock_ends_with_its_process(tmp_path):
    if (child := os.fork()) == 0:
        (held := ExitStack()).enter_context(locked(tmp_path / "x"))
        os.kill(os.getpid(), signal.SIGKILL)
        held.close()
    os.waitpid(child, 0)
    assert len(list(tmp_path.iterdir())) == 1
    with locked(tmp_path / "x"):
        pass
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("flags", ["-o .", "-o . --report", "-o .."])
def test_a_folder_as_the_output_is_refused(flags, mrlr):
    assert "the name of the output must end in" in mrlr("reconstruct scan.npz", flags).refusal()
