"""The layout of `--help`, and the flags that have two names."""

import re
import shlex
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from mrlr_torch import TV, InputError
from mrlr_torch.cli import parser
from mrlr_torch.cli.help import GROUPS, MAIN_GROUP, METHOD_GROUP, UNGROUPED
from mrlr_torch.io.write import read_result
from mrlr_torch.jobs.config import read_config
from mrlr_torch.jobs.options import ALIASES, Option, options
from mrlr_torch.methods import CATALOGUE, method
from mrlr_torch.methods.settings import declared
from mrlr_torch.pipeline.settings import Framing

WITH_SETTINGS = ["info", "reconstruct", "compare", "batch", "bench"]
METHODS = "what each method is for"


@pytest.fixture
def sections(mrlr, monkeypatch):
    """The text under each title of a command's help."""
    monkeypatch.setenv("COLUMNS", "80")

    def read(command="reconstruct"):
        _, *parts = re.split(r"^(\w.*):\n", mrlr(command, "--help").out, flags=re.MULTILINE)
        return dict(zip(parts[::2], parts[1::2], strict=True))

    return read


def flags_in(section):
    """The first long flag of each entry."""
    return re.findall(r"^  (?:-\w[^,]*, )?(--[\w-]+)", section, re.MULTILINE)


def flags_given(*words):
    return parser.parse(["info", "in", *words])[1]["flags"]


def test_the_help_opens_with_examples_the_main_flags_and_the_methods(sections):
    shown = sections()
    assert list(shown)[:3] == ["examples", MAIN_GROUP, METHODS]
    assert {"file", "geometry", "image grid", "corrections", "method"} < set(shown)
    main = flags_in(shown[MAIN_GROUP])
    assert len(main) <= 9
    assert {"--output", "--window", "--method"} < set(main)
    assert "centre of rotation" in " ".join(shown[MAIN_GROUP].partition("--axis")[2].split())


def test_both_examples_run(sections, mrlr):
    Path("projections").mkdir()
    for number, view in enumerate(np.load("scan.npz")["sinogram"][:8]):
        tifffile.imwrite(f"projections/{number}.tif", np.tile(view, (464, 1)))
    examples = re.findall(r"^  mrlr (.*)", sections()["examples"], re.MULTILINE)
    assert len(examples) == 2
    for example in examples:
        assert mrlr(*shlex.split(example), "--iterations 5").code == 0


@pytest.mark.parametrize("command", WITH_SETTINGS)
def test_every_flag_is_shown_once_and_in_a_group(command, sections):
    shown = sections(command)
    assert UNGROUPED not in shown, f"give these a place in GROUPS, in cli/help.py:\n{shown[UNGROUPED]}"
    flags = [flag for section in shown.values() for flag in flags_in(section)]
    assert len(flags) == len(set(flags)) >= len(options()) - 3  # `compare` and `bench` lack three


def test_a_new_flag_without_a_group_is_noticed(sections, monkeypatch):
    new = Option(Framing, "gap", int, None, {"help": "the views to skip between frames"})
    monkeypatch.setattr(parser, "options", lambda: options() | {"gap": new})
    monkeypatch.setattr(parser, "spellings", lambda: {key: key for key in parser.options()})
    assert flags_in(sections()[UNGROUPED]) == ["--gap"]


def test_the_groups_name_each_argument_once_and_no_other():
    listed = [name for names in GROUPS.values() for name in names.split()]
    arguments = {"help", *options()}
    for command in WITH_SETTINGS:
        output = [] if command == "info" else ["-o", "out"]
        arguments |= parser.parse([command, "in", *output])[1].keys() - {"flags"}
    assert len(listed) == len(set(listed))
    assert set(listed) | declared().keys() == arguments


def test_every_method_says_what_it_is_for(sections):
    purposes = dict(re.findall(r"^  (\S+) +(\S.*)", sections()[METHODS], re.MULTILINE))
    assert list(purposes) == list(CATALOGUE)


def test_a_new_method_and_its_setting_find_their_places(sections):
    with mock.patch.dict(CATALOGUE):

        @method(weights={"weight": 0.3}, parameters={"boost": (1.0, "a factor on the weight")})
        def boosted(m):
            """For edges that are 100% sharp.

            More is not shown.
            """
            return TV(m.boost * m.weight)

        shown = sections()
    assert shown[METHODS].strip().splitlines()[-1].split(None, 1) == [
        "boosted",
        "For edges that are 100% sharp.",
    ]
    assert flags_in(shown[METHOD_GROUP])[-1] == "--boost"


@pytest.mark.parametrize(
    ("alias", "key", "value"), [("roi-centre", "centre", "-3,2"), ("event-prior", "sudden", "never")]
)
def test_both_names_give_the_same_setting(alias, key, value, tmp_path):
    config = tmp_path / "my.toml"
    for name in alias, key:
        config.write_text(f"{name} = {value}")
        assert flags_given(f"--{name}", value) == flags_given(f"--{name}={value}") == {key: value}
        assert read_config(config) == {key: value}
    config.write_text(f"{alias} = {value}\n{key} = {value}")
    with pytest.raises(InputError, match=f"{key} is given twice"):
        read_config(config)


def test_a_result_stores_the_key_and_not_its_alias(mrlr):
    assert mrlr("reconstruct scan.npz -o old.h5 --method fbp --centre 3,2").code == 0
    assert mrlr("reconstruct scan.npz -o new.h5 --method fbp --roi-centre 3,2").code == 0
    old, new = map(read_result, ("old.h5", "new.h5"))
    assert_array_equal(new.image, old.image)
    assert new.settings["centre"] == "3,2"
    assert not ALIASES.keys() & new.settings.keys()


def test_a_method_keeps_a_setting_that_is_named_like_an_alias():
    with mock.patch.dict(CATALOGUE):

        @method(weights={"weight": 0.3}, parameters={"event_prior": (1.0, "a factor on the weight")})
        def own(m):
            return TV(m.event_prior * m.weight)

        assert flags_given("--event-prior", "2", "--sudden", "never") == {"event_prior": 2, "sudden": "never"}


@pytest.mark.parametrize(("typed", "meant"), [("--roi-center", "--roi-centre"), ("--center", "--centre")])
def test_a_misspelt_flag_gets_the_nearest_name(typed, meant):
    with pytest.raises(InputError, match=f"did you mean {meant}\\?"):
        flags_given(typed, "1,2")
