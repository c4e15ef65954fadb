"""ISMRMRD files that the format's library has written, against an experiment in closed form."""

import itertools
import logging
import re
import sys

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mrlr_torch import load
from mrlr_torch.errors import InputError
from tests.io import mri
from tests.io.mri import COILS, COLUMNS, ROWS, acquisition, encoding, line, lines, readout, write_ismrmrd

ismrmrd = pytest.importorskip("ismrmrd")

CENTRE = range(ROWS // 2 - 6, ROWS // 2 + 6)
JUNK = np.full((COILS, COLUMNS), 50 + 0j)


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ismrmrd")
    numbers = itertools.count()
    return lambda *content, **options: write_ismrmrd(folder / f"{next(numbers)}.h5", *content, **options)


@pytest.fixture
def quiet(caplog):
    """The test must log no warning."""
    yield
    assert not [each.message for each in caplog.get_records("call") if each.levelno >= logging.WARNING]


def read(path, dataset=None):
    return load(path, coil_maps=mri.maps(), dataset=dataset)


def assert_frames(scan, frames, atol=1e-5):
    expected = np.array([mri.kspace(frame) for frame in frames])
    assert scan.kspace.shape == expected.shape
    assert_allclose(scan.kspace.numpy(), expected * scan.mask[:, None].numpy(), atol=atol)


def sampled_rows(scan):
    return [np.flatnonzero(frame.any(1)).tolist() for frame in scan.mask.numpy()]


def magnitude_error(scan, frame=0):
    """Of the adjoint of a fully sampled frame, against the coil images' root sum of squares."""
    truth = np.linalg.norm(mri.maps() * mri.image(frame), axis=0)
    found = scan.operator().H(scan.kspace)[frame] / scan.coil_maps.norm(dim=0).square().clamp(min=1e-6)
    return np.linalg.norm(found.abs().numpy() - truth) / np.linalg.norm(truth)


def map_error(scan):
    """The share of the true coil images that is no multiple of the scan's maps."""
    truth = mri.maps() * mri.image()
    maps = scan.coil_maps.numpy()
    return np.linalg.norm(truth - maps * (maps.conj() * truth).sum(0)) / np.linalg.norm(truth)


def test_an_oversampled_scan_gives_the_image_the_right_way_round(write, quiet):
    counters = [{"kspace_encode_step_1": row} for row in range(ROWS)]
    content = [
        acquisition(readout(n, 0, 2), counters=each, center_sample=COLUMNS) for n, each in enumerate(counters)
    ]
    path = write(content, encoding(oversampling=2))
    scan = read(path)
    found = scan.operator().H(scan.kspace)[0].numpy() / (abs(mri.maps()) ** 2).sum(0)
    assert_allclose(found, mri.image(), atol=3e-3)
    assert dict(scan.facts())["field of view"] == "40 × 48 mm"
    assert magnitude_error(load(path)) < 0.01


def test_a_file_of_the_older_interface_with_foreign_elements(tmp_path, write, quiet):
    with h5py.File(write([])) as file:
        xml = file["dataset/xml"][0].replace(b"<encoding>", b"<vendorsOwn>1</vendorsOwn><encoding>")
    with ismrmrd.Dataset(tmp_path / "scan.mrd") as file:
        file.write_xml_header(xml)
        file.append_array("csm", mri.maps().astype(np.complex64))
        for each in lines():
            file.append_acquisition(each)
    scan = load(tmp_path / "scan.mrd", coil_maps=f"{tmp_path / 'scan.mrd'}:dataset/csm")
    assert_frames(scan, [0])
    assert_allclose(scan.coil_maps.numpy(), mri.maps(), atol=1e-6)


@given(
    first_row=st.integers(0, 7),
    first_sample=st.integers(0, 8),
    discarded=st.tuples(st.integers(0, 3), st.integers(0, 3)),
    backwards=st.booleans(),
    order=st.permutations(range(ROWS)),
)
def test_partial_lines_land_where_their_headers_say(
    write, first_row, first_sample, discarded, backwards, order
):
    before, after = discarded
    content = []
    for row in (row for row in order if row >= first_row):
        values = readout(row)[:, first_sample:]
        centre = COLUMNS // 2 - first_sample
        if backwards:
            values = values[:, ::-1]
            centre = values.shape[1] - 1 - centre
        content.append(
            acquisition(
                np.hstack([JUNK[:, :before], values, JUNK[:, :after]]),
                *["REVERSE"] * backwards,
                counters={"kspace_encode_step_1": row - first_row},
                center_sample=centre + before,
                discard_pre=before,
                discard_post=after,
            )
        )
    scan = read(write(content, encoding(centre=ROWS // 2 - first_row)))
    assert_frames(scan, [0])
    assert scan.mask[0, first_row:, first_sample:].all()
    assert scan.mask.sum() == (ROWS - first_row) * (COLUMNS - first_sample)


def test_an_asymmetric_echo_with_oversampling(write, quiet):
    content = [
        acquisition(readout(row, 0, 2)[:, 10:], counters={"kspace_encode_step_1": row}, center_sample=14)
        for row in range(ROWS)
    ]
    scan = read(write(content, encoding(oversampling=2)))
    assert_frames(scan, [0], atol=0.01)
    assert scan.mask[..., 5:].all() and not scan.mask[..., :5].any()


@pytest.mark.parametrize("centre", [COLUMNS // 2 - 1, COLUMNS // 2], ids=["as stored", "as if turned"])
def test_lines_in_both_directions(write, centre, caplog):
    backwards = [
        acquisition(
            readout(row)[:, ::-1], "REVERSE", counters={"kspace_encode_step_1": row}, center_sample=centre
        )
        for row in range(1, ROWS, 2)
    ]
    scan = read(write(lines(rows=range(0, ROWS, 2)) + backwards))
    assert_frames(scan, [0])
    assert scan.mask.all() and "10 of the 20 lines were read backwards" in caplog.text


def test_echoes_that_alternate_in_direction_have_no_ghosts(write, quiet):
    counters = [{"kspace_encode_step_1": row, "contrast": 1} for row in range(ROWS)]
    second = [
        acquisition(readout(row, 1)[:, ::-1], "REVERSE", counters=each, center_sample=COLUMNS // 2 - 1)
        for row, each in enumerate(counters)
    ]
    assert_frames(read(write(lines() + second), "contrast=all"), [0, 1])


def test_padding_with_zeros_is_no_measurement(write, quiet):
    content = lines()
    for row, each in enumerate(content):
        each.data[:, : COLUMNS if row % 2 else 5] = 0
    content[0].data[:, 8] = 0  # by chance
    scan = read(write(content))
    assert scan.mask[0, ::2, 5:].all() and scan.mask.sum() == ROWS // 2 * (COLUMNS - 5)


@pytest.mark.parametrize(("height_mm", "pixel"), [(40, "2 × 2 mm"), (60, "3 × 2 mm")])
def test_oblong_pixels_get_a_note(write, height_mm, pixel, quiet):
    scan = read(write(lines(), encoding(field=(48, height_mm, 5))))
    assert dict(scan.facts())["pixel"] == pixel
    assert (pixel in dict(scan.notes).get("pixel", "")) == (height_mm == 60)


@pytest.mark.parametrize("centre", [None, 0])
def test_centres_that_were_left_unset_are_the_middle(write, centre, quiet):
    assert_frames(read(write(lines(head={"center_sample": 0}), encoding(centre=centre))), [0])


def test_a_matrix_that_counts_only_the_measured_samples_is_widened(write, quiet):
    content = [
        acquisition(readout(row)[:, 6:], counters={"kspace_encode_step_1": row - 4}, center_sample=6)
        for row in range(4, ROWS)
    ]
    assert_frames(read(write(content, encoding(centre=6, matrix=(18, 16, 1)))), [0])


def test_what_is_not_of_the_image_stays_out(write, caplog, quiet):
    caplog.set_level(logging.INFO)
    kinds = "NAVIGATION_DATA PHASECORR_DATA HPFEEDBACK_DATA RTFEEDBACK_DATA DUMMYSCAN_DATA NOISE_MEASUREMENT"
    kinds += " SURFACECOILCORRECTIONSCAN_DATA PHASE_STABILIZATION PHASE_STABILIZATION_REFERENCE"
    counters = {"kspace_encode_step_1": 9, "slice": 3, "repetition": 7}
    others = [acquisition(JUNK[:2, :7], kind, counters=counters) for kind in kinds.split()]
    assert_frames(read(write(others + lines() + others)), [0])
    assert "2 navigator, 2 phase-correction, 4 feedback" in caplog.text


def test_averages_are_averaged_however_many_a_line_has(write, quiet):
    content = lines(rows=CENTRE, gain=1.5) + lines(rows=CENTRE, gain=0.5, average=1) + lines(rows=[0, 1])
    scan = read(write(content))
    assert_frames(scan, [0])
    assert sampled_rows(scan) == [[0, 1, *CENTRE]]


@pytest.mark.parametrize(
    ("name", "dataset"),
    [
        ("phase", None),
        ("repetition", None),
        *((n, f"{n}=all") for n in ("contrast", "set", "average", "user2")),
    ],
)
def test_a_counter_makes_frames(write, name, dataset, quiet):
    content = [each for t in (2, 0, 1) for each in lines(rows=range(t, ROWS, 3), frame=t, **{name: t + 1})]
    scan = read(write(content), dataset)
    assert_frames(scan, range(3))
    assert sampled_rows(scan) == [list(range(t, ROWS, 3)) for t in range(3)]


def test_phases_run_within_repetitions_unless_one_is_chosen(write, quiet):
    times = [(repetition, phase) for phase in range(3) for repetition in range(2)]
    path = write([line(9, frame=3 * r + p, repetition=r, phase=p) for r, p in times])
    assert_frames(read(path), range(6))
    assert_frames(read(path, "repetition=1"), [3, 4, 5])
    assert_frames(read(path, "phase=2"), [2, 5])


@pytest.mark.parametrize("name", ["slice", "contrast", "set"])
def test_other_images_are_chosen_and_never_mixed(write, name, quiet):
    path = write([line(row, frame=n, **{name: n}) for row in CENTRE for n in range(3)])
    with pytest.raises(InputError, match=f"the {name}s 0-2; choose with --dataset {name}=0"):
        read(path)
    with pytest.raises(InputError, match=f"no {name} 3; choose from 0-2"):
        read(path, f"{name}=3")
    assert_frames(read(path, f"{name}=2"), [2])


def test_scans_and_encodings_are_chosen(write, quiet):
    path = write(lines())
    second = lines(frame=1, head={"encoding_space_ref": 1})
    write_ismrmrd(path, lines() + second, encoding(trajectory="spiral"), encoding(), group="more")
    for dataset, message in (None, "several scans: dataset, more"), ("more", "the encodings 0-1"):
        with pytest.raises(InputError, match=message):
            read(path, dataset)
    assert_frames(read(path, "more,encoding=1"), [1])


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda: lines(rows=[3, 4]), "2 of the 22 lines repeat.*repetition"),
        (lambda: lines(user1=1), "--dataset user1=all"),
        (lambda: lines(repetition=3), "no line has the repetition 1-2"),
        (lambda: lines(repetition=1, head={"position": (0, 0, 12)}), "span 12 mm"),
        (lambda: lines(repetition=1, head={"read_dir": (0, 1, 0)}), "not all of one plane"),
    ],
)
def test_counters_that_hide_something_get_a_warning(write, extra, message, caplog):
    read(write(lines() + extra()))
    [warning] = caplog.messages
    assert re.search(message, warning)


def test_segments_and_a_tracked_slice_get_none(write, quiet):
    content = [
        line(row, segment=row % 4, user5=10, head={"position": (0, 0, row / 10)}) for row in range(ROWS)
    ]
    assert_frames(read(write(content)), [0])


@pytest.mark.parametrize("mode", ["embedded", "interleaved", None])
def test_embedded_calibration_lines_are_data_too(write, mode, quiet):
    outer = [row for row in range(0, ROWS, 2) if row not in CENTRE]
    content = lines(rows=outer) + lines("PARALLEL_CALIBRATION_AND_IMAGING", rows=CENTRE[::2])
    scan = load(write(content + lines("PARALLEL_CALIBRATION", rows=CENTRE[1::2]), encoding(mode=mode)))
    assert_frames(scan, [0])
    assert sampled_rows(scan) == [sorted([*outer, *CENTRE])] and map_error(scan) < 0.02


@pytest.mark.parametrize(("mode", "first", "space"), [("separate", 4, 0), (None, 4, 0), ("external", 0, 1)])
def test_a_separate_calibration_scan_gives_the_maps_and_no_data(write, mode, first, space, quiet):
    def calibration(slice_number, order):
        return [
            acquisition(
                3j * readout(row, frame=-4)[order, 4:-4],
                "PARALLEL_CALIBRATION",
                counters={"kspace_encode_step_1": first + n, "slice": slice_number},
                center_sample=8,
                encoding_space_ref=space,
            )
            for n, row in enumerate(CENTRE)
        ]

    content = calibration(0, [2, 0, 1]) + calibration(1, [0, 1, 2]) + lines(rows=range(0, ROWS, 2), slice=1)
    scan = load(
        write(content, encoding(mode=mode), encoding(matrix=(16, 12, 1), field=(48, 40, 5), centre=6))
    )
    assert_frames(scan, [0])
    assert sampled_rows(scan) == [list(range(0, ROWS, 2))] and map_error(scan) < 0.02
    assert "calibration scan" in dict(scan.notes)["coil maps"]


def test_a_calibration_scan_of_another_field_is_not_used(write, quiet):
    other = lines("PARALLEL_CALIBRATION", rows=CENTRE, head={"encoding_space_ref": 1})
    scan = load(write(other + lines(), encoding(mode="separate"), encoding(field=(90, 90, 5))))
    assert "mean over time" in dict(scan.notes)["coil maps"]


def test_noise_is_whitened_and_the_image_stays(write, quiet):
    rng = np.random.default_rng(0)
    mixing = np.array([(1, 0, 0), (0.8j, 0.6, 0), (1, -1, 3)])
    noise = [mixing @ rng.normal(size=(COILS, 2000)).view(complex) for _ in range(4)]
    path = write([acquisition(1e-3 * each, "NOISE_MEASUREMENT") for each in noise] + lines())
    scan = read(path)
    applied = np.linalg.lstsq(mri.maps().reshape(COILS, -1).T, scan.coil_maps.flatten(1).T.numpy())[0].T
    covariance = applied @ mixing @ (applied @ mixing).conj().T
    assert_allclose(covariance / covariance[0, 0], np.eye(COILS), atol=0.08)
    assert_allclose(scan.kspace[0].numpy(), np.tensordot(applied, mri.kspace(), 1), atol=1e-4)
    assert magnitude_error(load(path)) < 0.01


@pytest.mark.parametrize(("samples", "gains"), [(8, (1, 2, 3)), (99, (1, 0, 1)), (99, (0, 0, 0))])
def test_a_noise_scan_that_cannot_tell_changes_nothing(write, samples, gains, quiet):
    noise = np.random.default_rng(0).normal(size=(COILS, samples)) * np.array(gains)[:, None]
    assert_frames(read(write([acquisition(noise, "NOISE_MEASUREMENT"), *lines()])), [0])


def test_a_3d_scan_is_read_plane_by_plane(write, quiet):
    profile = np.array([0, 1, 2j, 3, 4, 5, 6, 0])
    along = np.exp(-2j * np.pi * np.outer(np.arange(8) - 4, np.arange(8) - 4) / 8) @ profile / 8**0.5
    plane = mri.kspace()
    content = [
        acquisition(
            plane[:, row, column, None] * along,
            counters={"kspace_encode_step_1": row, "kspace_encode_step_2": column},
            center_sample=4,
        )
        for row in CENTRE
        for column in range(1, COLUMNS, 2)
    ]
    path = write(content, encoding(oversampling=2, matrix=(4, ROWS, COLUMNS)))
    for dataset in None, "readout=4":
        with pytest.raises(InputError, match=r"3D scan of 4 × 20 × 24.*readout=N, from 0 to 3"):
            read(path, dataset)
    scan = read(path, "readout=1")
    assert scan.mask.sum() == len(content)
    assert_allclose(scan.kspace[0].numpy(), 3 * plane * scan.mask.numpy(), atol=1e-5)


def with_trajectories(angles):
    along = np.linspace(-0.5, 0.5, COLUMNS)
    return [
        acquisition(
            readout(row),
            counters={"kspace_encode_step_1": row},
            trajectory=np.stack([along * np.cos(angle), along * np.sin(angle) + row / ROWS], 1),
            center_sample=COLUMNS // 2,
        )
        for row, angle in enumerate(angles)
    ]


def test_a_cartesian_trajectory_may_be_stored(write, quiet):
    assert_frames(read(write(with_trajectories(np.zeros(ROWS)))), [0])


def unlabelled_spokes():
    along = np.linspace(-0.5, 0.5, COLUMNS, endpoint=False)
    return [
        acquisition(
            mri.spectrum(along * np.sin(angle), along * np.cos(angle)),
            counters={"kspace_encode_step_1": n},
            center_sample=COLUMNS // 2,
        )
        for n, angle in enumerate(np.linspace(0, np.pi, ROWS, endpoint=False))
    ]


def described_as_epi():
    made = encoding()
    made.trajectoryDescription = ismrmrd.xsd.trajectoryDescriptionType(identifier="ConventionalEPI")
    return made


def multiband():
    made = encoding(mode="separate")
    made.parallelImaging.multiband = ismrmrd.xsd.multibandType(
        deltaKz=0.0,
        multiband_factor=2,
        calibration=ismrmrd.xsd.multibandCalibrationType("other"),
        calibration_encoding=0,
    )
    return made


@pytest.mark.parametrize(
    ("content", "dataset", "message"),
    [
        (lambda: (lines(), encoding(trajectory="radial")), None, "not Cartesian.*'radial'"),
        (lambda: (lines(), encoding(trajectory="epi")), None, "echo-planar"),
        (lambda: (with_trajectories(np.linspace(0, 3, ROWS)),), None, "not Cartesian.*trajectories"),
        (lambda: (lines(), described_as_epi()), None, "echo-planar"),
        (lambda: (unlabelled_spokes(),), None, "not Cartesian.*readouts crosses the centre"),
        (lambda: (lines(), multiband()), None, "2 slices at once"),
        (lambda: ([],), None, "without acquisitions"),
        (lambda: (lines("NOISE_MEASUREMENT"),), None, "no lines of an image"),
        (lambda: (lines(head={"encoding_space_ref": 2}),), None, "encoding 2, which its header lacks"),
        (lambda: ([*lines(), acquisition(JUNK[:2])],), None, "2 to 3 coils"),
        (lambda: (lines(rows=range(0, ROWS, 2)),), None, "central 1 × 24 samples.*--coil-maps"),
        (lambda: (lines(),), "slices=1", "did you mean 'slice'"),
        (lambda: (lines(),), "slice=all", "slice must be a number from 0, not 'all'"),
        (lambda: (lines(),), "phase=0,phase=1", "phase twice"),
        (lambda: (lines(),), "readout=3", "2D scan"),
    ],
)
def test_refusals(write, content, dataset, message):
    with pytest.raises(InputError, match=message):
        load(write(*content()), dataset=dataset)


def test_a_damaged_header_and_a_missing_library_are_named(write, monkeypatch):
    path = write(lines())
    with h5py.File(path, "a") as file:
        file["dataset/xml"][0] = file["dataset/xml"][0][:300]
    with pytest.raises(InputError, match="XML header is not valid"):
        load(path)
    monkeypatch.setitem(sys.modules, "ismrmrd", None)
    with pytest.raises(InputError, match="pip install ismrmrd"):
        load(path)


def test_the_digest_is_of_all_that_is_read(write):
    noise = np.random.default_rng(0).normal(size=(2, COILS, 99))
    contents = [lines(), lines(gain=1.001), *([acquisition(n, "NOISE_MEASUREMENT"), *lines()] for n in noise)]
    digests = [read(write(content)).file_digests["data"] for content in [*contents, lines()]]
    assert len(set(digests)) == 4 and digests[0] == digests[-1]
