"""A program written against a release keeps working: names stay, and signatures only gain optional parameters."""

import json
from functools import reduce
from pathlib import Path

import pytest
from released.interface import flags, member

import latentneuro as ln

RELEASES = sorted(Path(__file__).parent.glob("*/interface.json"))
every_release = pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.parent.name)


def accepts(now, then):
    """Whether every call that suited the signature `then` means the same under `now`."""
    positional = [[item for item in items if item[1].startswith("POSITIONAL")] for items in (now, then)]
    in_order = [item[0] for item in positional[0][: len(positional[1])]] == [item[0] for item in positional[1]]
    found = {name: (kind, default) for name, kind, default in now}
    kept = all(
        name in found and found[name][0] in (kind, "POSITIONAL_OR_KEYWORD") and default in (None, found[name][1])
        for name, kind, default in then
    )
    added = [item for item in now if item[0] not in [name for name, _, _ in then]]
    return in_order and kept and all(default is not None or kind.startswith("VAR") for _, kind, default in added)


def test_the_check_notices_each_kind_of_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert accepts([a, b, ["c", "KEYWORD_ONLY", "0"]], [a, b])
    for broken in ([a], [b, a], [a, [*b[:2], "2"]], [a, ["b", "KEYWORD_ONLY", "1"]], [a, b, ["c", *a[1:]]]):
        assert not accepts(broken, [a, b])


@every_release
def test_names_and_signatures(path):
    broken = []
    for dotted, then in json.loads(path.read_text()).items():
        if dotted.startswith("ln."):
            *owners, name = dotted.split(".")[1:]
            now = member(reduce(getattr, owners, ln), name)
            if then is not None and (now is None or not accepts(now, then)):
                broken.append((dotted, then, now))
    assert broken == []


@every_release
def test_commands_and_flags(path):
    for command, then in json.loads(path.read_text()).items():
        if command.startswith("latentneuro "):
            now = flags(command.split()[1])
            assert {name: now.get(name) for name in then} == then, command
