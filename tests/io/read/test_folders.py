"""Folders as instruments name them, and TIFF files as programs write them."""

import subprocess
import sys

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from PIL import Image

from mrlr_torch import load
from mrlr_torch.errors import InputError
from mrlr_torch.io.read.containers import open_tree
from mrlr_torch.io.read.formats import describe
from tests.io.files import disc_sinogram, raw_counts, write_tiffs

VOLUME = (disc_sinogram(np.arange(0, 180, 15.0))[:, None] * np.linspace(0.5, 1, 6)[:, None]).astype("f4")
COUNTS, FLATS, DARKS = raw_counts(VOLUME)


def write_scan(folder, *names):
    for name, images in zip(names, (COUNTS, FLATS, DARKS), strict=True):
        write_tiffs(folder, name + "{:04}.tif", images)
    return folder


def assert_reads(path, **options):
    assert_allclose(load(path, angles="0:180", axis=23.5, **options).sinogram[0], VOLUME[:, 3], atol=1e-4)


@pytest.mark.parametrize(
    "names",
    [
        ("scan_", "io", "di"),
        ("wood_", "ob_", "dc_"),
        ("wood_", "wood_OpenBeam_", "DarkCurrent"),
        ("wood_", "ref_", "dark_ref_"),
        ("sinogram", "flat", "dark"),
        ("Tomo/s_", "Flat_Before/f_", "Dark_Before/d_"),
        ("Tomo/", "OB/", "DC/"),
        ("raw/s_", "raw/flat_", "raw/dark_"),
        ("Tomo/s_", "flat_", "dark_"),
        ("s_", "flats/s_", "darks/s_"),
        ("white_oak_", "flat_", "dark_"),
        ("white_oak_", "white_oak_flat_", "dark_white_oak_"),
        ("Tomo/dark_ale_", "Flat/dark_ale_", "Dark/dark_ale_"),
        ("dc_motor_", "ob_", "dc_"),
        ("ref", "flat", "dark"),
    ],
)
def test_instruments_names(tmp_path, names):
    assert_reads(write_scan(tmp_path, *names))


def test_previews_and_slices_are_left_out(tmp_path):
    write_scan(tmp_path, "bone_", "flat", "dark")
    for name in ("bone_arc.tif", "bone__spr.tif", "bone__rec{}.tif", "slices/s{}.tif"):
        write_tiffs(tmp_path, name, VOLUME[:, :2])
    assert_reads(tmp_path)


def test_a_chosen_series_keeps_the_flats_and_darks(tmp_path):
    write_scan(tmp_path, "wood_", "ob_", "dark_")
    assert_reads(tmp_path, dataset="wood", flats=f"{tmp_path}:ob")
    assert_reads(write_tiffs(tmp_path, "stone{}.tif", COUNTS[::-1]), dataset="wood")
    with pytest.raises(InputError, match="several arrays"):
        load(tmp_path, angles="0:180")


def test_one_stack_beside_many_flats_and_a_folder_of_flats_and_darks(tmp_path):
    write_tiffs(tmp_path, "beam_flat{}.tif", FLATS)
    write_tiffs(tmp_path, "beam_dark{}.tif", DARKS)
    tifffile.imwrite(tmp_path / "stack.tif", COUNTS)
    assert_reads(tmp_path)
    stack = (tmp_path / "stack.tif").rename(tmp_path / "stack.dat")
    assert_reads(stack, flats=tmp_path, darks=tmp_path)


def test_raw_flats_do_not_apply_to_corrected_projections(tmp_path):
    write_tiffs(tmp_path, "flats/f{}.tif", FLATS.astype("u2"))
    assert_reads(write_tiffs(tmp_path, "p{}.tif", VOLUME))


@pytest.mark.parametrize(
    ("early", "late", "places"),
    [
        ("Flat_Before/f", "Flat_After/f", [12, 0, 0]),
        ("preflat", "postflat", [12, 0, 0]),
        ("flat_a", "flat_end", None),
    ],
)
def test_when_the_flats_were_taken(tmp_path, early, late, places):
    write_tiffs(write_scan(tmp_path, "p", early, "dark"), late + "{}.tif", FLATS[:1])
    with open_tree(tmp_path) as tree:
        found = describe(tree, None).flat_places
    assert (found if found is None else found.tolist()) == places


def test_imagej_stacks_behind_one_page(tmp_path):
    for n, half in enumerate(np.split(VOLUME, 2)):
        tifffile.imwrite(path := tmp_path / f"p{n}.tif", half, imagej=True, truncate=True)
    assert_reads(tmp_path)
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(InputError, match="truncated"):
        load(path, angles="0:180")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("codec", "tags"), [("tiff_adobe_deflate", {317: 3}), ("zstd", {}), ("tiff_lzw", {})]
)
@pytest.mark.parametrize("hidden", [False, True])
def test_codecs_with_and_without_imagecodecs(tmp_path, codec, tags, hidden):
    first, *rest = map(Image.fromarray, VOLUME)
    first.save(
        path := tmp_path / "a.tif", save_all=True, append_images=rest, compression=codec, tiffinfo=tags
    )
    if hidden:
        assert float(without_imagecodecs(path)) == pytest.approx(VOLUME.sum(), rel=1e-5)
    else:
        assert_reads(path)


def test_a_missing_codec_is_named(tmp_path):
    pytest.importorskip("imagecodecs")
    tifffile.imwrite(path := tmp_path / "a.tif", VOLUME, compression="jpegxl", photometric="minisblack")
    assert "JPEGXL, which needs imagecodecs; install it" in without_imagecodecs(path)


def without_imagecodecs(path):
    """The sum of the images, or the refusal."""
    code = """if True:
        import pathlib, sys
        sys.modules["imagecodecs"] = None
        from mrlr_torch.io.read.containers import open_tree
        try:
            with open_tree(pathlib.Path(sys.argv[1])) as tree:
                print(tree["projections"][()].sum())
        except ValueError as error:
            print(error)"""
    return subprocess.check_output([sys.executable, "-c", code, path], text=True)
