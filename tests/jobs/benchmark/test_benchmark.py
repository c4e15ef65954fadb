"""Each row of a benchmark holds what its method gives when it is run and scored by hand."""

import csv
import math
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import mrlr_torch as mrlr
from mrlr_torch.jobs.benchmark.tuning import tune
from mrlr_torch.methods import CATALOGUE
from mrlr_torch.methods.outcome import Outcome
from tests.operators.exact import distance

NAME = "discs-cross,size=16"
PLAIN = {"corrections": "none"}


@cache
def discs(seed=0):
    return mrlr.datasets.load(NAME, seed=seed).windows(8)


def least_squares(scan, callback=None):
    return mrlr.reconstruct(scan.operator(), scan.data, iterations=15, tolerance=0, callback=callback)


def test_each_kind_of_method_has_its_own_result():
    scan, known = discs(), dict(CATALOGUE)
    fixed = mrlr.Method(name="tv", weight=1e-3, **PLAIN)
    methods = ["tv", fixed, mrlr.TV(7.0, 0.01), least_squares, lambda scan: np.zeros(scan.sequence_shape)]
    tv, given, prior, plain, zeros = table = mrlr.benchmark(scan, methods, PLAIN)
    assert [row["method"] for row in table] == [
        "tv",
        "tv weight=0.001 corrections=none",
        "TV",
        "least_squares",
        "lambda",
    ]

    by_hand = mrlr.run(scan, mrlr.Method(name="tv", **PLAIN)), mrlr.run(scan, fixed), least_squares(scan)
    for row, result in zip((tv, given, plain), by_hand, strict=True):
        assert row["error"] == pytest.approx(distance(result.image, scan.reference), rel=1e-5)
        assert row["iterations"] == result.history["iteration"][-1]
    assert zeros["error"] == 1 and tv["SSIM"] > plain["SSIM"] > zeros["SSIM"]
    assert prior["error"] == pytest.approx(tv["error"], rel=1e-4) and prior["weights"] == tv["weights"]
    assert known == CATALOGUE


def test_priors_with_further_unknowns_lists_and_denoisers():
    blur = torch.nn.AvgPool2d(3, 1, 1)
    priors = [
        mrlr.LPlusS(levels=1),
        mrlr.MRLR([1, 1, 0.5], patch=4),
        mrlr.Denoiser(blur, 0.01) + mrlr.TV(0, 1),
    ]
    *rows, plain = mrlr.benchmark(discs(), [*priors, least_squares], PLAIN | {"iterations": 60})
    assert [row["failure"] for row in rows] == [""] * 3
    assert all(row["error"] < 1.1 * plain["error"] for row in rows) and "weight_1=0.01" in rows[2]["weights"]


def test_a_method_sees_no_truth_and_cannot_spoil_the_next():
    seen = []

    def vandal(scan):
        seen.append((scan.reference, scan.movie, scan.displacement, scan.event_time))
        scan.sinogram.zero_()
        return torch.ones(scan.sequence_shape)

    before = discs().sinogram.clone()
    mrlr.benchmark(discs(), [vandal])
    assert seen == [(None,) * 4] and torch.equal(discs().sinogram, before)


def test_a_scan_without_a_truth_is_scored_on_views_that_no_method_has_seen(mri):
    scan, given = replace(discs(), reference=None, movie=None), []

    def spy(scan):
        given.append(set(scan.acquisition_order()[scan.sinogram.any(-1)].tolist()))
        return discs().reference

    (row,) = mrlr.benchmark(scan, [spy])
    unseen = torch.tensor(sorted(set(range(40)) - given[0]))
    predicted = scan.operator()(discs().reference).flatten(0, 1)
    assert row["scored_on"] == "unseen views" and len(unseen) == 5
    assert row["error"] == pytest.approx(
        distance(predicted[unseen], scan.sinogram.flatten(0, 1)[unseen]), rel=1e-4
    )

    kspace = mrlr.load(mri)
    rows = mrlr.benchmark([mri, replace(kspace, reference=None)], [lambda scan: kspace.reference])
    assert [row["error"] for row in rows] == pytest.approx([0, 0], abs=1e-5)


def test_the_errors_of_the_displacement_and_of_the_event_times():
    def cheat(scan):
        moves = known.displacement
        fields = {"event_time": known.event_time + 2} if moves is None else {"displacement": moves + 0.3}
        return Outcome(known.reference, mrlr.Method(name="tv"), **fields)

    found = []
    for known in discs(), mrlr.datasets.load("pores-fill", size=24):
        found += mrlr.benchmark(known, [cheat])
    assert found[0]["displacement_error"] == pytest.approx(0.3 * math.sqrt(2), rel=1e-4)
    assert found[1]["event_time_error"] == pytest.approx(2) and math.isnan(found[1]["displacement_error"])


def test_reference_scans_follow_the_seed():
    name = "dataset:pores-fill,size=16"
    method = mrlr.Method(name="tv", weight=1e-4, iterations=10, before=name, **PLAIN)
    (row,) = mrlr.benchmark(name, [method], seeds=[3])
    scan = mrlr.datasets.load(name, seed=3)
    image = mrlr.run(scan, replace(method, before=scan.before)).image
    assert row["error"] == pytest.approx(distance(image, scan.reference), rel=1e-4)


def test_the_reference_scans_of_a_prior_follow_the_seed_too():
    name = "dataset:pores-fill,size=16"
    settings = {"before": name, "iterations": 10, **PLAIN}
    by_name, as_prior = mrlr.benchmark(name, ["tv", mrlr.TV(1, 1)], seeds=[3], settings=settings)
    assert as_prior["error"] == pytest.approx(by_name["error"], rel=0.01)


@pytest.mark.slow
def test_tuning_finds_the_best_weights_of_a_name_a_prior_and_a_function():
    scan = discs()

    def by_hand(scan, weight=1e-2, time_weight=1e-5):
        return mrlr.reconstruct(scan.operator(), scan.data, mrlr.TV(weight, time_weight))

    grid = product(np.geomspace(1e-5, 1e-3, 5), np.geomspace(1e-5, 1e-3, 5))
    best = min(distance(by_hand(scan, *weights).image, scan.reference) for weights in grid)
    *tuned, untouched = mrlr.benchmark(scan, ["tv", mrlr.TV(1, 1), by_hand, least_squares], PLAIN, tune=True)
    assert all(row["tuned"] and 0.9 * best < row["error"] < 1.01 * best for row in tuned)
    assert not untouched["tuned"]
    weights = {key: float(text) for key, text in (pair.split("=") for pair in tuned[0]["weights"].split())}
    assert distance(by_hand(scan, **weights).image, scan.reference) == pytest.approx(
        tuned[0]["error"], rel=2e-3
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_search_follows_a_slanted_valley(seed):
    count, random = 1 + seed % 3, np.random.default_rng(seed)
    best, errors = random.uniform(-3, 3, count), []

    def error_at(weights):
        offsets = np.log(list(weights.values())) - best
        errors.append(1 + 0.03 * (offsets @ offsets + offsets.sum() ** 2))
        return errors[-1]

    start = {f"weight_{n}": 1.0 for n in range(count)}
    tune(error_at, start, error_at(start))
    assert min(errors) < 1.01 and len(errors) <= 1 + 20 * count


def test_the_summary_the_tables_and_the_figures(tmp_path):
    pandas = pytest.importorskip("pandas")
    methods = {"=a_1|50%": "fbp", "plain": least_squares}
    table = mrlr.benchmark({"discs": discs, "once": discs(0)}, methods, PLAIN, seeds=3, folder=tmp_path)
    rows = pandas.DataFrame(table)
    assert len(rows) == 8 and rows["seed"].nunique() == 3
    by_pandas = rows.groupby(["scan", "method"], sort=False)["error"].agg(["mean", "std"]).to_numpy()
    ours = pandas.DataFrame(table.summary())[["error", "error_std"]].to_numpy()
    assert np.allclose(ours, by_pandas, equal_nan=True) and ours[0, 1] > 0

    stored = pandas.read_csv(tmp_path / "rows.csv")
    assert np.allclose(stored["error"], rows["error"]) and stored["method"][0] == "'=a_1|50%"
    assert rf"| =a_1\|50% | **{ours[0, 0]:.4f} ± {ours[0, 1]:.4f}**" in (tmp_path / "table.md").read_text(
        "utf-8"
    )
    assert rf"=a\_1\textbar{{}}50\% & \textbf{{{ours[0, 0]:.4f} $\pm$" in (tmp_path / "table.tex").read_text()
    for name in "frames-discs.png", "frames-once.png", "errors.png":
        with Image.open(tmp_path / name) as figure:
            assert np.asarray(figure.convert("L")).std() > 10


def test_the_clock_stops_while_a_result_is_scored_and_the_memory_is_the_methods_own(monkeypatch):
    from mrlr_torch.jobs.benchmark import judge, meter

    now, error = [0.0], judge.Judge.error
    monkeypatch.setattr(meter, "perf_counter", lambda: now[0])
    monkeypatch.setattr(judge.Judge, "error", lambda *both: now.append(now.pop() + 100) or error(*both))

    def stepping(scan, callback, megabytes=0):
        for share in 0.5, 0.25:
            now[0] += 1
            torch.ones(megabytes * 250_000)
            callback((1 - share) * discs().reference)
        return discs().reference

    large, small = table = mrlr.benchmark(
        discs(), [lambda scan, callback: stepping(scan, callback, 120), stepping]
    )
    assert np.allclose(table._records[0]["curve"], [[1, 0.5], [2, 0.25], [2, 0]]) and small["seconds"] == 2
    if not math.isnan(large["peak_bytes"]):
        assert large["peak_bytes"] == pytest.approx(120e6, rel=0.1) and small["peak_bytes"] < 10e6


@pytest.mark.parametrize(
    ("method", "words"),
    [
        (lambda scan: 1 / 0, "ZeroDivisionError"),
        (lambda scan: None, "not NoneType"),
        (lambda scan: torch.zeros(16, 16), "shape (16, 16)"),
        (lambda scan: torch.full(scan.sequence_shape, math.nan), "NaN"),
    ],
)
def test_a_failure_is_a_row_and_a_warning(method, words, caplog):
    failed, fine = mrlr.benchmark(discs(), [method, least_squares])
    assert words in failed["failure"] and words in caplog.text and math.isnan(failed["error"])
    assert fine["error"] < 1


def test_a_row_has_its_fallback_and_its_warnings_whatever_the_log_shows(hasty_motion, caplog):
    caplog.set_level("ERROR")
    motion, tv = table = mrlr.benchmark("grains-still,size=16", {"A": "motion", "B": "tv"}, PLAIN)
    assert (motion["ran_as"], motion["fallback"], tv["fallback"]) == ("mrlr-tv", True, False)
    assert "no gain from following" in motion["warnings"] and "fell back on mrlr-tv, warned" in str(table)


def test_a_failed_seed_leaves_no_mean():
    table = mrlr.benchmark(lambda seed: discs(0) if seed else None, [least_squares], seeds=2)
    assert math.isnan(table.summary()[0]["error"]) and "failed (1 of 2)" in str(table)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"scans": []}, "at least one scan"),
        ({"scans": ["gear"]}, "did you mean 'gears'"),
        ({"scans": ["lost.npz"]}, "no such file"),
        ({"scans": [3]}, "each scan must be"),
        ({"methods": ["tvv"]}, "did you mean 'tv'"),
        ({"methods": [3]}, "each method must be"),
        ({"methods": [mrlr.TV(0)]}, "weight is above 0"),
        ({"seeds": 0}, "number of seeds"),
        ({"seeds": [1, 1]}, "all differ"),
        ({"settings": {"method": "tv"}}, "leave the setting method out"),
        ({"scans": [discs], "settings": {"binning": 2}}, "is in memory"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(changes, words):
    with pytest.raises(mrlr.InputError, match=words):
        mrlr.benchmark(**{"scans": [NAME], "methods": ["tv"]} | changes)


def test_it_goes_on_after_a_stop_and_makes_again_only_what_has_changed(tmp_path):
    calls, factor = [], torch.ones(())

    def scaled(scan):
        calls.append(scan)
        return factor * mrlr.fbp(scan.geometry, scan.sinogram)

    def stop(scan):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mrlr.benchmark(discs, [scaled, stop], seeds=2, folder=tmp_path)
    first = mrlr.benchmark(discs, [scaled], seeds=2, folder=tmp_path)
    again = mrlr.benchmark(discs, [scaled], seeds=2, folder=tmp_path)
    assert len(calls) == 2 and str(again) == str(first)

    factor.zero_()
    assert mrlr.benchmark(discs, [scaled], folder=tmp_path)[0]["error"] == 1 and len(calls) == 3
    mrlr.benchmark({"discs": lambda seed: discs(5)}, [scaled], folder=tmp_path)
    assert len(calls) == 4
    for record in tmp_path.glob(".rows/*"):
        record.write_bytes(b"PK")
    assert not mrlr.benchmark(discs, [scaled], folder=tmp_path)[0]["failure"] and len(calls) == 5


def test_workers_give_the_same_rows_and_share_the_stored_ones(client, monkeypatch, tmp_path):
    from mrlr_torch.jobs import cluster

    monkeypatch.setattr(cluster, "start_local", lambda *_: nullcontext(client))
    methods = ["tv", mrlr.LLR(patch=4), lambda scan: mrlr.fbp(scan.geometry, scan.sinogram)]
    arguments = [NAME], methods, PLAIN | {"window": 8}
    spread = mrlr.benchmark(*arguments, workers=2, folder=tmp_path)
    assert [row["error"] for row in spread] == pytest.approx(
        [row["error"] for row in mrlr.benchmark(*arguments)], rel=1e-4
    )
    assert [row["seconds"] for row in mrlr.benchmark(*arguments, folder=tmp_path)] == [
        row["seconds"] for row in spread
    ]


def test_the_command(request, monkeypatch):
    command = request.getfixturevalue("mrlr")
    flags = f"bench dataset:{NAME} scan.npz --methods fbp,tv --window 8 --iterations 10 --seeds 2"
    Path("bench").mkdir()
    Path("bench/table.md").write_text("mine")
    assert "--overwrite" in command(flags).refusal()

    reply = command(flags, "--overwrite")
    with Path("bench/rows.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert reply.code == 0 and reply.out == Path("bench/table.md").read_text(encoding="utf-8")
    assert [row["seed"] for row in rows] == ["0", "0", "1", "1", "", ""] and "unseen views" in reply.out
    assert "did not converge" in rows[1]["warnings"]
    assert command(flags).err.count("kept from an earlier run") == 6
    assert command(flags, "--iterations 5").err.count("kept from an earlier run") == 0
    assert command("bench grains-static,size=16 --methods fbp,motion").code == 1


@pytest.mark.parametrize("after", [None, "tv"])
def test_a_network_has_its_own_row(after, tmp_path):
    scan, model = discs(), tmp_path / "net.npz"
    mrlr.save_network(model, mrlr.nn.Unrolled(prior=mrlr.TV(0.1, 0.1), iterations=4), after=after)
    settings = PLAIN | {"weight": 1e-4, "iterations": 20}
    alone, network = (
        distance(mrlr.run(scan, mrlr.Method(**settings, **own)).image, scan.reference)
        for own in ({"name": "tv"}, {"model": model})
    )
    for rows_of in mrlr.compare, mrlr.benchmark:
        tv, learned = rows_of(scan, ["tv", "network"], settings | {"model": model})
        assert tv["method"] == "tv" and "network" in learned["method"]
        assert [float(tv["error"]), float(learned["error"])] == pytest.approx([alone, network], abs=1e-4)
        assert rows_of(scan, ["tv"], settings | {"model": model})[0]["method"] == "tv+network"


def test_a_module_of_data_and_an_operator_is_a_contender():
    class Backprojection(torch.nn.Module):
        def forward(self, data, operator):
            return operator.adjoint(data) / operator.norm() ** 2

    scan = discs()
    (row,) = mrlr.benchmark(scan, [Backprojection()], PLAIN)
    by_hand = Backprojection()(scan.data, scan.operator())
    assert row["error"] == pytest.approx(distance(by_hand, scan.reference), rel=1e-4)
