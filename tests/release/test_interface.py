"""Programs written for a release keep working: its `interface.json` lists what they may use."""

import json
from pathlib import Path

import pytest

from mrlr_torch import Method
from tests.release import interface

RELEASES = {
    path.parent.name: json.loads(path.read_text())
    for path in sorted(Path(__file__).parent.glob("*/interface.json"))
}


def each(part):
    """Parameters for the name of each entry of this part of each release, and for its value."""
    return [
        pytest.param(name, value, id=f"{version} {name}")
        for version, released in RELEASES.items()
        for name, value in released[part].items()
    ]


def broken_calls(old, new):
    """The parameters on which a call that fitted `old` could fail, or mean something else, with `new`."""
    places = {name: place for place, (name, _, _) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in places:
            yield name
            continue
        _, new_kind, new_default = new[places[name]]
        moved = kind != "KEYWORD_ONLY" and (place, kind) != (places[name], new_kind)
        if moved or default not in (None, new_default):
            yield name
    known = {name for name, _, _ in old}
    yield from (
        name for name, kind, default in new if name not in known and not default and "VAR" not in kind
    )


@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        (lambda a, b=1, d=0, *, c=2: 0, []),
        (lambda a, *, c=2: 0, ["b"]),
        (lambda a, d=0, b=1, *, c=2: 0, ["b"]),
        (lambda a, *, b=1, c=2: 0, ["b"]),
        (lambda a, b=1, *, c=3: 0, ["c"]),
        (lambda a, b=1, *, c=2, d: 0, ["d"]),
    ],
)
def test_the_lock_notices_a_break(changed, broken):
    old, new = map(interface.parameters, (lambda a, b=1, *, c=2: 0, changed))
    assert list(broken_calls(old, new)) == broken


@pytest.mark.parametrize(("path", "members"), each("names"))
def test_names_and_parameters(path, members):
    today = interface.describe(interface.find(path))
    for member, parameters in members.items():
        assert member in today
        assert not list(broken_calls(parameters, today[member])), member


@pytest.mark.parametrize(("command", "flags"), each("flags"))
def test_flags(command, flags):
    assert set(flags) <= set(interface.flags(command))


@pytest.mark.parametrize("version", RELEASES)
def test_config_keys(version):
    from mrlr_torch.jobs.options import find_option

    keys = list(RELEASES[version]["keys"])
    assert [find_option(key).key for key in keys] == keys


@pytest.mark.parametrize(("key", "choices"), each("choices"))
def test_choices(key, choices):
    needs = {"network": {"model": Path(__file__).parent / "0.3.0" / "network.npz"}}
    methods = [Method(**{key: choice}, **needs.get(choice, {})) for choice in choices]
    assert [getattr(method, key) for method in methods] == choices
