"""Journals that lack what later releases store. tests/release has those that the releases really wrote."""

from unittest import mock

import pytest

import mrlr_torch as mrlr
from mrlr_torch.methods.journal import Journal
from mrlr_torch.solvers import PDHG
from tests.operators.exact import distance

SINCE_0_2 = ("by view", "verdict", "still", "of 0.2.0", "glance", "jumps", "matter", "modes")


@pytest.mark.parametrize("name", ["mrlr-tv", "motion"])
@pytest.mark.parametrize("lacks", [SINCE_0_2, ("by view", "verdict")], ids=["0.2.0", "0.3.0"])
def test_the_last_solve_after_a_finished_search_goes_on(name, lacks, hasty_motion):
    scan, snapshots = mrlr.phantom.simulate(size=24, views=72, step_deg=37, window=8), []
    method = mrlr.Method(name=name, iterations=15, tolerance=0, corrections="none")
    journal = Journal(offer=snapshots.append)
    journal.searches_jointly = True
    whole = mrlr.run(scan, method, journal=journal)
    older = {key: value for key, value in snapshots[-1].items() if not any(new in key for new in lacks)}
    with mock.patch.object(PDHG, "__call__", autospec=True, side_effect=PDHG.__call__) as step:
        resumed = mrlr.run(scan, method, journal=Journal(older))
    states = [call.args[2] for call in step.call_args_list if call.args[1].penalties]
    assert sum(state.x.shape[-1] == 24 for state in states) == 5  # the misfit is checked on another grid
    assert resumed.method == whole.method and distance(resumed.image, whole.image) < 1e-4
