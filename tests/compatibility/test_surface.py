"""A program written against a release keeps working."""

import pytest

from tests.compatibility.recording import folders
from tests.compatibility.surface import surface


@pytest.mark.parametrize("folder", folders(), ids=lambda folder: folder.name)
def test_every_released_name_argument_flag_topic_and_field_is_still_there(folder):
    released = set((folder / "surface.txt").read_text().splitlines())
    gone = {line for line in released - surface() if not line.endswith(" is required")}
    assert sorted(gone) == []


@pytest.mark.parametrize("folder", folders(), ids=lambda folder: folder.name)
def test_nothing_that_was_released_demands_more_than_it_did(folder):
    released = set((folder / "surface.txt").read_text().splitlines())
    demands = [line for line in surface() - released if line.endswith(" is required")]
    assert [line for line in demands if owner(line) in released | types(released)] == []


def owner(line):
    """The function, command or message type that a line is about."""
    if line.startswith("python"):
        return line.partition("(")[0]
    if line.startswith("command"):
        return " ".join(line.split()[:2])
    return line.partition(".")[0]


def types(released):
    return {owner(line) for line in released if line.startswith("message")}
