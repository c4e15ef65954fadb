"""CIL's set-ups, simulated in CIL's own terms and predicted from the geometry that we read."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from mrlr_torch import load
from mrlr_torch.geometry import ConeBeam, DivergentBeam
from tests.geometry import orbits
from tests.io.files import chords, write_hdf5

BALLS = np.array([(0.5, 1, 0.3, 3, 1), (-2, 0.5, -0.4, 1, 2)])
ANGLES, START, PIXEL, BINS = np.arange(0, 360, 40.0), 15, 0.5, 32
DETECTOR = {
    "detector/position": (0, 20, 0),
    "detector/direction_x": (1, 0, 0),
    "rotation_axis/position": (0, 0, 0),
}
CONE, PARALLEL = DETECTOR | {"source/position": (0, -40, 0)}, DETECTOR | {"ray/direction": (0, 1, 0)}


def write_cil(path, config, rows, corner="bottom-left", **attributes):
    """In CIL the object turns anticlockwise about z, so the set-up turns the other way about it."""
    vectors = {name: np.array(vector, float) for name, vector in config.items()}
    across = (np.arange(BINS) - (BINS - 1) / 2) * (-PIXEL if "right" in corner else PIXEL)
    up = (np.arange(rows) - (rows - 1) / 2) * (-PIXEL if "top" in corner else PIXEL)
    pixels = vectors["detector/position"] + across[:, None] * vectors["detector/direction_x"]
    pixels = pixels + up[:, None, None] * [0, 0, 1]
    sources = vectors["source/position"] if "source/position" in config else pixels - vectors["ray/direction"]
    turns = Rotation.from_rotvec(
        np.outer(ANGLES + START, config.get("rotation_axis/direction", (0, 0, 1))), True
    ).as_matrix()
    centres = [BALLS[:, :3] @ turn.T + vectors["rotation_axis/position"] for turn in turns]
    data = np.stack([chords(sources, pixels, np.c_[moved, BALLS[:, 3:]]) for moved in centres])
    labels = ["vertical", "angle", "horizontal"] if rows > 1 else ["horizontal", "angle"]
    stored = data.transpose(1, 0, 2) if rows > 1 else data[:, 0].T
    stored = stored * attributes.get("scale", 1) + attributes.get("offset", 0)
    attributes |= {f"dim{n}": label for n, label in enumerate(labels)}
    attributes |= {"pixel_size_h": PIXEL, "pixel_size_v": PIXEL, "panel_origin": corner}
    entry = "entry1/tomo_entry"
    return write_hdf5(
        path,
        {f"{entry}/config/{name}": vector[: 3 if rows > 1 else 2] for name, vector in vectors.items()}
        | {f"{entry}/config/angles": ANGLES, f"{entry}/data/data": stored},
        {
            f"{entry}/data/data": {"data_type": "AcquisitionData"} | attributes,
            f"{entry}/config/angles": {"angle_unit": "degree", "initial_angle": START},
        },
    )


def predict(geometry, source_z):
    """The sinogram of the balls, whose y is mirrored in our frame, with the source at `source_z`."""
    source, centre, step = (
        np.pad(v, [(0, 0), (0, 1)])[:, None, None] for v in np.hsplit(geometry.vectors()[0], 3)
    )
    rows = geometry.rows or 1
    plane = (rows - 1) / 2 + (geometry.plane_offset_rows if isinstance(geometry, ConeBeam) else 0)
    up = (np.arange(rows) - plane)[:, None, None] * [0, 0, geometry.detector_pixel]
    pixels = centre + (np.arange(BINS) - (BINS - 1) / 2)[:, None] * step + up
    sources = source if isinstance(geometry, DivergentBeam) else pixels + source
    balls = BALLS * [1, -1, 1, 1, 1] - [0, 0, source_z, 0, 0]
    return chords(sources, pixels, balls).reshape(geometry.sinogram_shape)


@pytest.mark.parametrize("rows", [1, 6])
@pytest.mark.parametrize("corner", ["bottom-left", "top-right"])
@pytest.mark.parametrize(
    "config",
    [
        CONE,
        CONE | {"source/position": (0, 40, 0), "detector/position": (0, -20, 0)},
        CONE | {"rotation_axis/position": (0.7, 3, 0), "detector/position": (-1, 20, 0)},
        CONE | {"detector/direction_x": (0.96, 0.28, 0)},
        PARALLEL,
        PARALLEL | {"rotation_axis/position": (1.2, 3, 0)},
        PARALLEL
        | {"ray/direction": (1, 0, 0), "detector/direction_x": (0, 1, 0), "detector/position": (5, 1, 0)},
    ],
)
def test_the_geometry_explains_the_data(tmp_path, config, corner, rows):
    scan = load(write_cil(tmp_path / "scan.nxs", config, rows, corner))
    assert_allclose(scan.sinogram, predict(scan.geometry, 0), atol=1e-4)


@pytest.mark.parametrize("corner", ["bottom-left", "top-left"])
def test_some_rows_of_a_compressed_cone_with_a_raised_source(tmp_path, corner):
    config = CONE | {"source/position": (0, -40, 0.8), "detector/position": (0, 20, -0.5)}
    scan = load(write_cil(tmp_path / "scan.nxs", config, 8, corner, scale=100, offset=7), rows="1:4")
    assert_allclose(scan.sinogram, predict(scan.geometry, 0.8), atol=1e-4)


@pytest.mark.parametrize("corner", ["bottom-left", "top-right"])
@pytest.mark.parametrize("config", [CONE, PARALLEL])
@pytest.mark.parametrize("axis", [(0, 0.6, 0.8), (0.28, 0, 0.96)])
def test_a_tilted_axis(tmp_path, config, corner, axis):
    config = config | {"rotation_axis/direction": axis, "rotation_axis/position": (0.4, 0, 0.3)}
    scan, mirror = load(write_cil(tmp_path / "scan.nxs", config, 6, corner)), np.array([1, -1, 1])
    upright = Rotation.align_vectors([0, 0, 1], mirror * axis)[0]
    balls = np.c_[upright.apply(mirror * BALLS[:, :3]), BALLS[:, 3:]]
    expected = orbits.shadows(
        scan.geometry.all_poses()[0], 6, BINS, scan.geometry.parallel, balls=balls, parts=1
    )
    assert_allclose(scan.sinogram[0], expected, atol=1e-3)
