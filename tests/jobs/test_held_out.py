"""`compare` ranks methods without a ground truth."""

from dataclasses import replace

import numpy as np
import pytest

import mrlr_torch as mrlr
from mrlr_torch.jobs.held_out import SEED
from mrlr_torch.methods.validation import HeldOut
from tests.measuring import discs


def test_the_ranking_is_that_of_the_truth_and_not_that_of_the_residual():
    scan = mrlr.datasets.load("grains-still")
    methods = ["fbp", "llr", "tv", "mrlr-tv"]
    known = mrlr.compare(scan, methods)
    rows = mrlr.compare(replace(scan, reference=None), methods)
    assert "held-out" not in known[0]
    errors = np.array([float(row["error"]) for row in known])
    assert (errors > 1.1 * errors.min()).tolist() == [True, True, False, False]
    verdicts = [row["verdict"] for row in rows]
    assert verdicts[:2] == ["worse", "worse"]
    assert set(verdicts[2:]) == {"best", "tied"}


def test_no_method_sees_the_views_that_score_it():
    scan = discs.scan_of(*discs.views(count=112), window=112)
    kept, held = scan.hold_out(SEED)
    alone = kept.compacted()
    image = mrlr.run(replace(alone, ray_weights=None), mrlr.Method(name="fbp")).image
    [row] = mrlr.compare(scan, ["fbp"])
    blurred = HeldOut(held, "auto").blurred().scan
    expected = float(blurred.image_residual(held.operator()(image)))
    assert float(row["held-out"]) == pytest.approx(expected, rel=0.01)


def test_the_sample_outside_the_image_is_not_counted_as_error():
    scan = discs.scan_of(*discs.views(host_radius=24))
    [row] = mrlr.compare(scan, ["tv"])
    noise = float(scan.image_residual(discs.scan_of(*discs.views(1, host_radius=24)).data)) / 2**0.5
    assert float(row["held-out"]) < 1.5 * noise
