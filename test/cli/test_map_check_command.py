import json
import re
import shlex
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from spf_localization.io.maps.map_file import write_map
from spf_localization.simulation import sites
from spf_localization.survey.checking import inspection


@cache
def yard():
    return sites.yard().survey(0.25)


def turned(axis, angle_deg):
    return Rotation.from_euler(axis, angle_deg, degrees=True).apply(yard())


@pytest.fixture(autouse=True)
def few_places_in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.setattr(inspection, "_VIEWPOINTS", 20)
    monkeypatch.setattr(inspection, "_SEARCHES", 3)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def check(spfloc):
    def run(points, name="my site.pcd"):
        if points is not None:
            write_map(name, points)
        found = json.loads(spfloc("map", "check", name, "--json").out)
        return [problem["code"] for problem in found["problems"]], found

    return run


@pytest.mark.parametrize(
    ("damage", "expected"),
    [
        (lambda: 1000 * turned("x", 102), ["units", "up_axis", "tilted"]),
        (lambda: turned("x", 180), ["up_axis"]),
        (lambda: turned("y", 8), ["tilted"]),
    ],
)
def test_the_printed_remedy_gives_a_sound_map(damage, expected, check, spfloc):
    codes, found = check(damage())
    assert codes == expected
    (command,) = {re.search("`spfloc (.*)`$", p["text"])[1] for p in found["problems"]}
    spfloc(*shlex.split(command))
    codes, found = check(None, shlex.split(command)[-1])
    assert codes == []
    assert found["places_tried"] == 20
    assert found["tilt_deg"] < 0.3
    assert sorted(np.subtract(found["max"], found["min"])) == pytest.approx([6.4, 30, 44], abs=1)


@pytest.mark.parametrize(("angle_deg", "shift_m"), [(0.5, (0.4, 0.4, 0)), (40, (22, 10, 0))])
def test_a_second_copy_is_doubled(angle_deg, shift_m, check):
    codes, found = check(np.vstack([yard(), turned("z", angle_deg) + shift_m]))
    assert "doubled" in codes
    assert len(found["doubled"]) > 30


def test_twin_yards_are_ambiguous_and_not_doubled(check):
    codes, found = check(np.vstack([yard(), yard() + np.array([0, 60, 0])]))
    assert codes == ["ambiguous"]
    assert len(found["ambiguous"]) == 3
    for place in found["ambiguous"]:
        apart_m = np.abs(np.subtract(place["position"], place["look_alike"]))
        assert apart_m == pytest.approx([0, 60, 0], abs=0.2)


def test_a_corridor_is_weak_in_its_middle_only(check):
    codes, found = check(sites.corridor(100).survey(0.25) + np.array([1000, 0, 0]))
    assert "weak" in codes
    assert "doubled" not in codes
    along_m = [place["position"][0] for place in found["weak"]]
    assert 1005 < min(along_m) < 1040 < 1060 < max(along_m) < 1095
    assert all(place["open"] == ["position"] for place in found["weak"])
    assert "leaves the position open" in Path("my site_check.html").read_text()


@pytest.mark.parametrize(
    ("points", "code"),
    [
        (np.ones((1, 3)), "unusable"),
        (np.ones((500, 3)), "unusable"),
        (np.arange(500)[:, None] * [0.1, 0, 0], "weak"),
    ],
)
def test_a_map_of_nothing_is_still_reported_on(points, code, check):
    codes, found = check(points)
    assert codes == [code]
    assert found["up"] is None


def test_a_page_that_cannot_be_written_is_a_notice(spfloc, refusal):
    write_map("site.pcd", 1000 * yard())
    printed = spfloc("map", "check", "site.pcd", "--output", "absent/page.html")
    assert "absent/page.html is not written" in printed.err
    assert (
        "Run: spfloc map convert site.pcd --scale 0.001 --output site_metres.pcd\n" in printed.out
    )
    assert ".html" in refusal("map", "check", "site.pcd", "--output", "site.pcd")
    assert "absent.pcd" in refusal("map", "check", "absent.pcd")
