"""The steps by which docs/architecture.md adds an HDF5 layout, a text header and a container."""

import json
from contextlib import contextmanager
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose

from mrlr_torch import InputError, load
from mrlr_torch.io.read import containers, formats
from mrlr_torch.io.read.containers import Container, header
from mrlr_torch.io.read.recording import Recording
from tests.io import files
from tests.io.read import example_format

DEGREES = 15.0 * np.arange(12)
LINES = files.disc_sinogram(DEGREES, bins=16)
OPEN_BEAM = 5000.0
COUNTS = np.repeat(OPEN_BEAM * np.exp(-LINES)[:, None], 3, axis=1).astype("f4")


def assert_is_the_scan(path):
    scan = load(path, corrections="none")
    assert_allclose(scan.sinogram[0], LINES, atol=1e-5)
    assert_allclose(scan.geometry.angles_rad[0], np.deg2rad(DEGREES))
    return scan


def test_an_hdf5_layout(tmp_path, monkeypatch):
    path = tmp_path / "scan.h5"
    with h5py.File(path, "w") as file:
        file["tomo/counts"] = COUNTS
        file["tomo/open_beam"] = np.full((2, 3, 16), OPEN_BEAM)
        file["tomo/omega"] = DEGREES
        file["tomo/pixel"] = 6.5
        file["tomo/pixel"].attrs["units"] = "um"
    with pytest.raises(InputError, match="several arrays"):
        load(path)

    monkeypatch.setattr(formats, "FORMATS", (*formats.FORMATS, example_format))
    scan = assert_is_the_scan(path)
    assert scan.geometry.detector_pixel == pytest.approx(0.0065)
    assert scan.metadata["format"] == "My beamline"
    assert load(path, rows=":", binning=2, corrections="none").sinogram.shape == (1, 12, 1, 8)


def test_a_text_header(tmp_path, monkeypatch):
    (tmp_path / "scan.ini").write_text(f"[MyScanner]\nViews=12\nStep=15\nWhite={OPEN_BEAM}\n")
    for number, view in enumerate(COUNTS):
        tifffile.imwrite(tmp_path / f"view{number}.tif", view, photometric="minisblack")

    def describe(settings):
        views = int(settings.number("Views"))
        paths = settings.images(settings.path.parent, ["view"], [views], views)
        images = settings.stack(paths, "Rows", "Columns")
        return Recording(
            pieces=[images],
            order=("views", "rows", "bins"),
            angles=settings.number("Step") * np.arange(views),
            angle_unit="deg",
            flats=settings.flat("White", images),
        )

    module = SimpleNamespace(
        DATA="images",
        recognises=lambda node: isinstance(node, header.Header) and node.maker == "My scanner",
        describe=describe,
    )
    monkeypatch.setattr(formats, "FORMATS", (*formats.FORMATS, module))
    monkeypatch.setitem(header.MAKERS, "My scanner", lambda settings: "myscanner" in settings.sections)
    assert_is_the_scan(tmp_path / "scan.ini")
    monkeypatch.setattr(header, "SUFFIXES", (*header.SUFFIXES, ".ini"))
    assert_is_the_scan(tmp_path)


def test_a_container(tmp_path, monkeypatch):
    @contextmanager
    def open_json(path):
        yield {name: np.array(values) for name, values in json.loads(path.read_text()).items()}

    path = tmp_path / "scan.json"
    path.write_text(json.dumps({"sinogram": LINES.tolist(), "angles_deg": DEGREES.tolist()}))
    kind = Container("JSON", lambda _, head: head.startswith(b"{"), open_json)
    monkeypatch.setattr(containers, "CONTAINERS", (*containers.CONTAINERS, kind))
    assert_is_the_scan(path)

    path.write_text("unknown")
    with pytest.raises(InputError, match=r"the file is not NumPy, .*SkyScan, JSON or BART data"):
        load(path)
