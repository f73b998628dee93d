from pathlib import Path

import pytest

from tests.surface import surface

RELEASES = sorted((Path(__file__).parent / "stored").glob("surface-*.txt"))
REQUIRED = " required"


def owner(line):
    return line.split("(")[0] if line.endswith("=)") else line.rpartition(".")[0]


def breaks(released, today):
    """What was dropped or moved, and what a released function, class or config now insists on."""
    optional = {line.removesuffix(REQUIRED) for line in today}
    lost = {line for line in released if line.removesuffix(REQUIRED) not in optional}
    owners = {*released, *(owner(line.removesuffix(REQUIRED)) for line in released)}
    demands = (line for line in today - released if line.endswith(REQUIRED))
    return lost | {line for line in demands if owner(line.removesuffix(REQUIRED)) in owners}


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_each_released_name_argument_flag_and_config_key_is_kept(release):
    assert not breaks(set(release.read_text("utf-8").splitlines()), surface())


@pytest.mark.parametrize(
    ("today", "broken"),
    [
        ({"f", "f(0: a)", "f(a=)", "f(b=)", "f(c=)", "g", "g(x=) required"}, set()),
        ({"f", "f(1: a)", "f(a=) required", "f(b=)"}, {"f(0: a)"}),
        ({"f", "f(0: a)", "f(a=) required", "f(b=) required"}, {"f(b=) required"}),
        ({"f", "f(0: a)", "f(a=)", "f(c=) required"}, {"f(b=)", "f(c=) required"}),
    ],
)
def test_a_break_is_told_from_an_addition(today, broken):
    assert breaks({"f", "f(0: a)", "f(a=) required", "f(b=)"}, today) == broken
