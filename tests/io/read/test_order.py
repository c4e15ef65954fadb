"""No view or part is dropped or reordered without a word, and a plain series gets none."""

import logging
import resource
from datetime import datetime, timedelta

import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mrlr_torch import InputError, load
from mrlr_torch.errors import collecting_warnings
from mrlr_torch.io.read.numbering import Numbering, template
from mrlr_torch.io.read.pool import MOST_OPEN_PARTS

VIEW = 0.02 * np.sqrt(np.maximum(36 - (np.arange(16) - 7.5) ** 2, 0))
DEGREES = 45.0 * np.arange(4)


def write_parts(folder, names, suffix=".npz", starts=None):
    """Part k has k + 1 times the density of the first."""
    for k, name in enumerate(names):
        arrays = {"sinogram": np.tile((k + 1) * VIEW, (4, 1)), "angles_deg": DEGREES}
        arrays |= {} if starts is None else {"times": starts[k] + np.arange(4.0)}
        if suffix == ".npz":
            np.savez(folder / f"{name}.npz", **arrays)
        else:
            with h5py.File(folder / f"{name}{suffix}", "w") as file:
                file.update(arrays)
    return [folder / f"{name}{suffix}" for name in names]


def write_views(folder, names):
    for k, name in enumerate(names):
        tifffile.imwrite(folder / f"{name}.tif", np.tile((k + 1) * VIEW, (2, 1)).astype("f4"))


def read(source, **options):
    """The number k of each view's file, and the warnings."""
    with collecting_warnings() as warnings:
        scan = load(source, corrections="none", **options)
    numbers = (scan.sinogram.sum(-1).flatten() / VIEW.sum() - 1).round().int().tolist()
    return list(dict.fromkeys(numbers)), " ".join(warnings)


@pytest.mark.parametrize(
    "names",
    [
        "strain_0.05 strain_0.1 strain_0.15 strain_0.2",
        "load_0kN load_0.5kN load_1kN load_2kN load_10kN",
        "load_0kN load_1kN load_2kN load_3kN load_5kN",
        "e0,25 e0,5 e0,75 e1",
        "e0p25 e0p5 e1 e1p5",
        "e_0_25 e_0_5 e_0_75 e_1_0",
        "s_1_5 s_1_10 s_1_20",
        "1.8 1.9 1.10 1.11 2.8",
        "T_-20C T_-5C T_0C T_10C",
        "scan-8 scan-9 scan-10",
        "e_1e-3 e_5e-3 e_1e-2 e_5e-2",
        "F_5.0e+01 F_1.0e+02 F_2.5e+02",
        "s_.25 s_.5 s_0.75 s_1",
        "s_260304 s_260329 s_260401",
        "s_20251231 s_20260101 s_20260112",
        "s_083000 s_121500 s_184500",
        "t0_p1 t0_p2 t0_p3 t1_p1 t1_p2 t1_p3",
        "cycle1_t1 cycle1_t2 cycle1_t3 cycle2_t1 cycle2_t2",
        "s_098 s_099 s_100",
        "s_98 s_99 s_100",
        "step1_100N step2_50N step3_0N",
        "t_0 t_1 t_2 t_5 t_10 t_20 t_60",
        "s_30.01.2026 s_31.01.2026 s_02.02.2026",
        "s_12-30-2025 s_12-31-2025 s_01-02-2026",
        "s_2026-03-14_10-59-50 s_2026-03-14_13-20-10 s_2026-03-14_17-00-30",
        "s_105600 s_105700 s_105800 s_105900 s_110000 s_110100 s_110200",
        "turn1_v1 turn1_v2 turn1_v3 turn2_v1 turn2_v2",
        "p_0.00 p_0.32 p_0.63 p_0.95 p_1.26",
        "p_0 p_2 p_4 p_6 p_8 p_10",
    ],
)
def test_names_in_their_order_get_no_word(names):
    backwards = names.split()[::-1]
    numbering = Numbering.of(backwards)
    assert len(set(map(template, backwards))) == 1
    assert [backwards[place] for place in numbering.order] == names.split()
    assert (numbering.gaps, numbering.doubt) == ([], None)


@pytest.mark.parametrize(
    ("names", "doubt"),
    [
        ("25C_001 100C_002 50C_003", "running number"),
        ("T300_P5 T310_P2 T330_P9", "a later one"),
        ("tilt_0 tilt_-10 tilt_-20", "negative"),
        ("e_1e-1 e_1e-2 e_1e-3", "powers of ten"),
        ("F_1,000N F_1,500N F_500N", "thousands"),
        ("e_0_5 e_0_25 e_1_0 e_2_0", "another mark"),
        ("e_01 e_02 e_005 e_015", "without a point"),
        ("s_1.10 s_1.15 s_1.20 s_1.5", "two counts"),
        ("s_01012026 s_30122025 s_31122025", "year last"),
        ("s_01.03.26 s_27.02.26 s_28.02.26", "year last"),
        ("s_000000 s_000100 s_235800 s_235900", "midnight"),
        ("p1_t0 p1_t1 p2_t0 p2_t1 p3_t0 p3_t1", "the view first"),
        ("s_1 s_01 s_2", "same number"),
        ("s_02.01.2026 s_01.02.2026", "month first"),
    ],
)
def test_doubtful_orders(names, doubt):
    numbering = Numbering.of(names.split())
    assert numbering.order == sorted(numbering.order) and doubt in numbering.doubt


@given(st.lists(st.integers(-4000, 4000), min_size=2, max_size=12, unique=True))
def test_any_decimals_are_sorted_by_value(thousandths):
    values = [n / 1000 for n in (*thousandths, -5000, 5000)]
    numbering = Numbering.of([f"load_{value:g}kN" for value in values])
    assert (numbering.order, numbering.doubt) == (np.argsort(values).tolist(), None)


@given(
    st.integers(0, 300_000),
    st.integers(2, 150),
    st.sampled_from(["p{}", "p{:04}", "toy_{:06}", "s-{:08}", "s_2_{}", "260304_{:03}", "rock_0.5um_{:05}"]),
)
def test_a_running_number_is_never_in_doubt(first, count, form):
    numbering = Numbering.of([form.format(first + n) for n in range(count)])
    assert numbering == Numbering(list(range(count)), [])


@given(st.sets(st.integers(1, 78), max_size=6), st.sampled_from(["p{n}", "p{n:04}", "run3.{n}", "t{t}_v{v}"]))
def test_every_missing_number_is_found(missing, form):
    names = [form.format(n=n, t=n // 20, v=n % 20) for n in range(80) if n not in missing]
    numbering = Numbering.of(names)
    assert (numbering.order, numbering.doubt) == (list(range(len(names))), None)
    assert sum(len(gap.numbers) for gap in numbering.gaps) == len(missing)


@given(
    st.datetimes(datetime(2020, 1, 1), datetime(2030, 1, 1)),
    st.sampled_from([60, 600, 40000]),
    st.sampled_from([3, 12, 60]),
    st.sampled_from(["s_%Y%m%d_%H%M%S", "s_%Y%m%d%H%M%S", "%Y-%m-%d_%H-%M-%S_a", "s_%Y.%m.%d_%H.%M.%S"]),
)
def test_dates_with_times_of_day_are_never_in_doubt(start, seconds, count, form):
    names = [(start + timedelta(seconds=n * seconds)).strftime(form) for n in range(count)]
    assert Numbering.of(names) == Numbering(list(range(count)), [])


def test_a_folder_of_decimals_with_other_files_beside_them(tmp_path):
    write_parts(tmp_path, ["e_0.05", "e_0.1", "e_0.15", "e_1"])
    np.savez(tmp_path / "result.npz", image=np.ones((4, 16, 16)))
    np.save(tmp_path / "e_angles.npy", DEGREES)
    np.save(tmp_path / "e_1.npy", DEGREES)
    (tmp_path / "notes.txt").write_text("went well")
    assert read(tmp_path, angles=tmp_path / "e_angles.npy") == ([0, 1, 2, 3], "")


@pytest.mark.parametrize("odd", ["step", "step_4_redo", "step_3 (copy)", "final"])
def test_an_odd_member_is_named(odd, tmp_path):
    paths = write_parts(tmp_path, ["step_1", "step_2", "step_3", odd])
    order, warnings = read(tmp_path)
    assert order == [0, 1, 2] and f"leaving out {odd}.npz" in warnings
    assert read(paths) == ([0, 1, 2, 3], "")


def test_a_missing_part_is_named_unless_the_user_lists_the_others(tmp_path):
    paths = write_parts(tmp_path, ["step_1", "step_2", "step_4"])
    assert "skips 1 between step_2.npz and step_4.npz" in read(tmp_path)[1]
    assert read(paths) == ([0, 1, 2], "")


def test_the_order_of_a_wildcard(tmp_path):
    paths = write_parts(tmp_path, ["step_8", "step_9", "step_10"])
    order, warnings = read(sorted(paths))
    assert order == [2, 0, 1] and "step_8.npz, step_9.npz, step_10.npz" in warnings
    assert read(paths[::-1]) == ([2, 1, 0], "")


def test_clocks_that_contradict_the_order(tmp_path):
    names = ["load_0", "load_100", "load_50"]
    paths = write_parts(tmp_path, names, starts=[0, 10, 20])
    assert "order is load_0.npz, load_100.npz, load_50.npz" in read(tmp_path)[1]
    assert read(paths) == ([0, 1, 2], "")
    write_parts(tmp_path, names, starts=[0, 3, 6])
    assert "by their clocks" in read(tmp_path)[1]
    write_parts(tmp_path, names, starts=[0.3, 0.1, 0.2])
    assert "by their clocks" not in read(tmp_path)[1]
    write_parts(tmp_path, names, starts=1.7e9 + np.array([0, 10, 20]))
    with pytest.raises(InputError, match=r"load_100.npz, load_50.npz; list them"):
        load(tmp_path)
    assert read(tmp_path, times="none") == ([0, 2, 1], "")


def test_missing_projections(tmp_path, caplog):
    write_views(tmp_path, [f"p_{n:03}" for n in range(12) if n not in (4, 5)])
    assert "skips 2 between p_003.tif and p_006.tif" in read(tmp_path, angles="0:180")[1]
    with caplog.at_level(logging.INFO, "mrlr_torch"):
        assert read(tmp_path, angles=np.delete(15.0 * np.arange(12), [4, 5])) == (list(range(10)), "")
    assert "skips 2" in caplog.text


@pytest.mark.parametrize(("flats", "warns"), [((4, 5), False), (range(6), True)])
def test_flats_may_share_the_running_number(flats, warns, tmp_path):
    write_views(tmp_path, [f"p_{n:03}" for n in range(12) if n not in (4, 5)])
    for n in flats:
        tifffile.imwrite(tmp_path / f"flat_{n:03}.tif", np.ones((2, 16), "f4"))
    assert ("skips" in read(tmp_path, angles="0:180", values="line-integrals")[1]) == warns


@pytest.mark.parametrize(
    ("first", "last", "warns"),
    [(3, 19, True), (3, 20, True), (1, 17, False), (9, 19, False), (503, 519, False)],
)
def test_the_first_projections_are_missing(first, last, warns, tmp_path):
    write_views(tmp_path, [f"p_{n:03}" for n in range(first, last + 1)])
    assert ("skips all before" in read(tmp_path, angles="0:180")[1]) == warns


def test_a_projection_that_is_still_being_copied(tmp_path):
    write_views(tmp_path, ["p0", "p1", "p2"])
    for name in "p0.tif.xml", "notes.txt.tmp":
        (tmp_path / name).touch()
    assert read(tmp_path, angles="0:180") == ([0, 1, 2], "")
    (tmp_path / "p3.tif.part").touch()
    assert "leaving out p3.tif.part" in read(tmp_path, angles="0:180")[1]


@pytest.mark.parametrize(("counts", "short"), [((4, 4, 4), None), ((4, 3, 4), "s1"), ((4, 3), "s1")])
def test_a_part_that_lacks_its_last_views(counts, short, tmp_path):
    for k, count in enumerate(counts):
        (tmp_path / f"s{k}").mkdir()
        write_views(tmp_path / f"s{k}", [f"p{n}" for n in range(count)])
    with collecting_warnings() as warnings:
        load(tmp_path, angles="0:180", corrections="none", axis=7.5)
    assert [warning.partition(" has fewer views")[0] for warning in warnings] == ([short] if short else [])


def test_a_part_that_is_listed_twice(tmp_path):
    paths = write_parts(tmp_path, ["s1", "s2"])
    assert "s2.npz is listed more than once" in read([*paths, paths[1]])[1]


def test_projections_named_by_their_angles_and_a_stray_copy(tmp_path):
    write_views(tmp_path, [f"p_{0.25 * n - 1:g}deg" for n in range(9)])
    assert read(tmp_path, angles="0:180") == (list(range(9)), "")
    write_views(tmp_path, ["p_1deg (1)"])
    assert "p_1deg (1).tif is not named like" in read(tmp_path, angles="0:180")[1]


@pytest.mark.parametrize("share", [0, 0.7])
def test_a_last_file_that_is_only_begun(share, tmp_path):
    def cut(path):
        path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])

    for name in "views", "parts":
        (tmp_path / name).mkdir()
    write_views(tmp_path / "views", ["p0", "p1", "p2", "p3"])
    cut(tmp_path / "views/p3.tif")
    order, warnings = read(tmp_path / "views", angles="0:135")
    assert order == [0, 1, 2] and "p3.tif, is cut short" in warnings
    paths = write_parts(tmp_path / "parts", ["s0", "s1", "s2"])
    cut(paths[2])
    order, warnings = read(tmp_path / "parts")
    assert order == [0, 1] and "s2.npz" in warnings
    cut(paths[1])
    with pytest.raises(InputError, match=r"s1.npz"):
        load(tmp_path / "parts")


@pytest.fixture
def few_descriptors():
    """Room for fewer open files than the count that is returned."""
    process = pytest.importorskip("psutil").Process()
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (process.num_fds() + 3 * MOST_OPEN_PARTS, limits[1]))
    yield 5 * MOST_OPEN_PARTS
    resource.setrlimit(resource.RLIMIT_NOFILE, limits)


@pytest.mark.parametrize(("suffix", "listed"), [(".h5", False), (".npz", True)])
def test_more_parts_than_can_be_open(suffix, listed, few_descriptors, tmp_path):
    paths = write_parts(tmp_path, [f"s{k}" for k in range(few_descriptors)], suffix)
    assert read(paths if listed else tmp_path) == (list(range(few_descriptors)), "")


def test_a_virtual_dataset_of_more_files_than_can_be_open(few_descriptors, tmp_path):
    paths = write_parts(tmp_path, [f"s{k}" for k in range(few_descriptors)], ".h5")
    layout = h5py.VirtualLayout((4 * len(paths), 16), "f8")
    for k, path in enumerate(paths):
        layout[4 * k : 4 * k + 4] = h5py.VirtualSource(path.name, "sinogram", (4, 16))
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file.create_virtual_dataset("sinogram", layout)
        file["angles_deg"] = np.tile(DEGREES, len(paths))
    scan = load(tmp_path / "all.h5", corrections="none")
    assert_allclose(scan.sinogram[0, ::4], np.arange(1, len(paths) + 1)[:, None] * VIEW, rtol=1e-6)
