"""A method's fingerprint changes with all that decides its result, and with nothing else."""

import pytest

from mrlr_torch.store.fingerprint import fingerprint

SCRIPT = """
import functools, logging, torch
import mrlr_torch as mrlr

log = logging.getLogger("script")
SETTINGS = {"iterations": 10}
torch.manual_seed(0)
network = torch.nn.Conv2d(1, 1, 3)

class Norm(mrlr.priors.L1Norm):
    POWER = 1
    def project(self, z, weight):
        return z.clamp(-weight, weight)

def helper(x):
    return [value + 1 for value in x]

@torch.no_grad()
def method(scan, weight=0.5):
    log.info("running")
    prior = mrlr.priors.Penalty(Norm(), None, weight) + EXTRA
    return helper(network(mrlr.reconstruct(scan.operator(), scan.data, prior, **SETTINGS).image))

EXTRA = mrlr.MRLR(0.1, "db3", patch=8)
given = functools.partial(method, weight=2.0)
"""


def of(script):
    made = {"__name__": "__main__"}
    exec(compile(script, "script.py", "exec"), made)
    return fingerprint(made["given"])


def test_it_is_the_same_for_the_same_code():
    assert of(SCRIPT) == of("# a comment moves the lines\nunused = 3" + SCRIPT)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"iterations": 10', '"iterations": 11'),
        ('"iterations": 10', '"iterations": 10, "solver": "pdfp"'),
        ("manual_seed(0)", "manual_seed(1)"),
        ("POWER = 1", "POWER = 2"),
        ("clamp(-weight", "clamp(0"),
        ("value + 1", "value - 1"),
        ("weight=0.5", "weight=0.6"),
        ("weight=2.0", "weight=3.0"),
        ("mrlr.reconstruct", "mrlr.run"),
        ("db3", "db2"),
        ("patch=8", "patch=4"),
        ("MRLR(0.1", "MRLR(0.2"),
    ],
)
def test_each_change_shows_in_a_part_that_was_stored(old, new):
    assert not of(SCRIPT).items() <= of(SCRIPT.replace(old, new)).items()


ADDED_TO = """
import torch

class Base:
    def step(self, x):
        return x

class Method(Base):
    def __init__(self):
        self.size = 3

def method(scan, first=torch.relu, second=torch.relu, rows=(), columns=(), solver=Method()):
    return solver.step(first(second(scan)))

given = method
"""


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("first=torch.relu", "first=torch.tanh"),
        ("second=torch.relu", "second=torch.tanh"),
        ("rows=()", "rows=(1,)"),
        ("columns=()", "columns=(1,)"),
        ("class Method(Base):", "class Method(Base):\n    def step(self, x):\n        return -x"),
        ("given = method", "method.__defaults__[-1].step = abs\ngiven = method"),
    ],
)
def test_a_change_to_a_shared_part_or_a_new_part_shows_in_one_that_was_stored(old, new):
    assert of(ADDED_TO) == of(ADDED_TO)
    assert not of(ADDED_TO).items() <= of(ADDED_TO.replace(old, new)).items()
