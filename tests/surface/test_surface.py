"""Programs written against a release keep working. The `cli` fixture checks the JSON keys."""

import json

import pytest

from .snapshot import NAMES, arguments, breaks, current, missing_keys, with_promised


def test_nothing_promised_is_removed_renamed_or_reordered():
    promised = json.loads(NAMES.read_text())
    assert breaks(promised, with_promised(current(), promised)) == []


@pytest.mark.parametrize(
    ("after", "fault"),
    [
        (lambda a, b=1, new=2, *, c=3, newer=4: 0, None),
        (lambda a=0, b=1, c=3: 0, None),
        (lambda a, b=1: 0, "c is gone"),
        (lambda a, b=1, *, see=3: 0, "c is gone"),
        (lambda a, new=2, b=1, *, c=3: 0, "positional"),
        (lambda a, *, b=1, c=3: 0, "positional"),
        (lambda a, b=2, *, c=3: 0, "default of b"),
        (lambda a, b=1, *, c=3, new: 0, "no default"),
    ],
)
def test_adding_passes_and_any_other_change_fails(after, fault):
    before = {"f": arguments(lambda a, b=1, *, c=3: 0)}
    found = breaks(before, {"f": arguments(after), "g": None})
    assert fault in found[0] if fault else found == []
    assert breaks(before, {}) == ["f is gone"]


def test_a_lost_json_key_is_noticed():
    assert "sites" in missing_keys(["describe", "any.csv", "--json"], {"values": 1, "new": 2})
