import re

import numpy as np
import pytest
from browser import ALT, SHIFT
from made_up_run import AWKWARD, write_files

from spf_localization.evaluation import snapshots
from spf_localization.evaluation.summary import verdict
from spf_localization.geometry import pose_from_xyz_rpy, transform_points
from spf_localization.io.trajectories.trajectory import Trajectory
from spf_localization.localization.types import Estimate, Hypothesis, Reason, State

UTM_M = np.array([512_345.0, 5_403_210.0, 150.0])
REASONS = {"searching": Reason.AMBIGUOUS, "tracking": Reason.ON_MAP, "lost": Reason.THROUGH_WALLS}
GROUND_M = np.mgrid[-40:40:0.2, -40:40:0.2, 0:1].reshape(3, -1).T + 0.1
COLOURS = {
    "tracking": (0, 114, 178),
    "searching": (230, 159, 0),
    "lost": (209, 52, 43),
    "wrong": (155, 47, 174),
    "scan": (0, 165, 122),
    "particle": (16, 21, 28),
    "elsewhere": (165, 200, 222),
    "set aside": (179, 80, 12),
    "ground": (228, 228, 228),
    "wall": (60, 60, 60),
    "white": (255, 255, 255),
}
PIXELS = """((id, [r, g, b]) => {
  const canvas = document.getElementById(id);
  const d = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
  const found = [];
  for (let i = 0; i < d.length; i += 4) {
    if (d[i] === r && d[i + 1] === g && d[i + 2] === b && d[i + 3] > 200) found.push(i / 4);
  }
  return [found, canvas.width];
})"""
# Notes the text that is drawn on canvases, which the document does not hold.
NOTE_LABELS = """{
  const fillText = CanvasRenderingContext2D.prototype.fillText;
  window.labels = [];
  CanvasRenderingContext2D.prototype.fillText = function (...what) {
    labels.push(what);
    fillText.apply(this, what);
  };
}"""


def circle(scans):
    """The true x, y, z, roll, pitch and yaw: most of a circle, in UTM coordinates."""
    angle = np.linspace(0, 5, scans)
    xyz_m = UTM_M + 20 * np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])
    return np.column_stack([xyz_m, 0 * angle, 0 * angle, angle])


def write_run(
    folder,
    states,
    *,
    wrong_rows=(),
    wrong_m=7,
    posed=True,
    off_map=(),
    sensors=lambda row: {},
    truth=None,
    map_points=None,
    has_reference=True,
    **settings,
):
    """A report on estimates that are 2 cm from the truth along x, but for the wrong rows."""
    truth = pose_from_xyz_rpy(circle(len(states))) if truth is None else truth
    stamps_s = 1.7e9 + 0.1 * np.arange(len(states))
    random = np.random.default_rng(0)

    def estimate(row, state):
        pose = truth[row].copy()
        pose[0, 3] += wrong_m if row in wrong_rows else 0.02
        return Estimate(
            stamp_s=stamps_s[row],
            state=State(state),
            T_map_base=pose if posed else None,
            covariance=1e-3 * np.eye(6) if posed else None,
            particles=np.tile(pose, (10 * posed, 1, 1)),
            hypotheses=(Hypothesis(pose, 1.0, 10),) * posed,
            fit=row % 100 / 100,
            usable=True,
            points_base=random.normal(0, 10, (50, 3)),
            T_odom_base=None,
            iterations=3,
            map_support=1 - 0.05 * off_map.index(row) if row in off_map else 1.0,
            reason=Reason.DEAD_RECKONING if row in off_map else REASONS[state],
            sensors=sensors(row),
        )

    if map_points is None:
        map_points = UTM_M + np.vstack([GROUND_M, [9e4, 0, 0], [0, 0, -1e12]])
    estimates = ((estimate(row, state), 2.0 + row % 7) for row, state in enumerate(states))
    reference = Trajectory(stamps_s, truth) if has_reference else None
    return write_files(folder, estimates, reference, map_points, **settings)


@pytest.fixture(scope="module")
def chromium(browser):
    browser.call("Page.addScriptToEvaluateOnNewDocument", source=NOTE_LABELS)
    return browser


@pytest.fixture
def page(chromium):
    chromium.errors.clear()
    yield chromium
    assert chromium.errors == []
    assert chromium.value("document.images.length") == 0
    assert not re.search("NaN|undefined", chromium.text("body") + str(chromium.value("labels")))


@pytest.fixture(scope="module")
def drive(tmp_path_factory):
    """The page of 425 scans, too many to keep all particles. Scan 152 is tracking 7 m off."""
    folder = tmp_path_factory.mktemp("drive")
    _, kept = write_run(folder, ["tracking"] * 425, wrong_rows={151})
    assert [snapshot.row for snapshot in kept if 149 < snapshot.row < 153] == [150, 152]
    return folder / "report.html"


def pixels(page, canvas, colour):
    """(N, 2): where a canvas has a colour."""
    found, width = page.value(f"{PIXELS}({canvas!r}, {list(COLOURS[colour])})")
    return np.column_stack(np.divmod(np.array(found, int), width)[::-1])


def pose_pixel(page):
    """The middle of the white disc that marks the open scan, on a map that fills the view."""
    white = pixels(page, "map", "white")
    # The scale's text has a white halo.
    return white[white[:, 1] < page.box("#map")["height"] - 40].mean(axis=0) + 0.5


def open_scan(page):
    return int(re.match(r"scan (\d+) of", page.text("#clock"))[1])


def figures(page, table="#readout"):
    return dict(line.split("\t") for line in page.text(table).splitlines())


def numbers(text):
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", text)]


def chart_ticks(page, title):
    """The values beside the chart whose title starts so."""
    texts = [text for text, _, _ in page.value("labels")]
    start = next(i for i, text in enumerate(texts) if text.startswith(title)) + 1
    end = next(i for i in range(start, len(texts)) if not re.fullmatch(r"[-\d.]+", texts[i]))
    return [float(text) for text in texts[start:end]]


def enter_fragment(page, path, fragment, scan):
    page.go(path.as_uri() + fragment)
    page.wait_for(f"document.getElementById('clock').innerText.startsWith('scan {scan} of')")


def test_the_page_shows_each_state_and_leads_to_the_trouble(page, tmp_path):
    states = ["searching"] * 5 + ["tracking"] * 50 + ["lost"] * 10 + ["tracking"] * 35
    # One lost pose is far away, and the map must still fill the view.
    write_run(tmp_path, states, wrong_rows={64}, wrong_m=5000, off_map=range(20, 36))
    assert not re.search(r"https?:|@import|url\(", (tmp_path / "report.html").read_text())
    page.open(tmp_path / "report.html", size=(1366, 640))
    text = page.text("body")
    assert "Lost the track for 10 of 100 scans and recovered" in text
    assert re.search(rf"For 5 scans\s+{Reason.AMBIGUOUS.text}", text)
    assert text.count(AWKWARD) >= 7 and f"GNSS\t{AWKWARD}" in text
    assert page.box("footer")["bottom"] <= 640
    assert len(pixels(page, "map", "ground")) > 20_000
    assert min(len(pixels(page, "map", state)) for state in REASONS) > 50
    assert len(pixels(page, "charts", "scan")) > 50
    assert figures(page)["State"] == "searching"
    assert figures(page)["x, y, z"] == "512365.02, 5403210.00, 150.00"

    page.click("nav .lost")
    assert (page.text("#clock"), figures(page)["State"]) == ("scan 56 of 100, 5.5 s", "lost")
    assert page.text("#why") == f"Lost: {Reason.THROUGH_WALLS.text}."
    page.click("nav [title*=odometry]")
    assert (open_scan(page), figures(page)["Map support"]) == (36, "25 %")
    assert "odometry carries" in page.text("#why")
    page.click("#slider")
    page.press("End")
    assert (open_scan(page), figures(page)["Error"]) == (100, "2 cm, 0°")
    assert figures(page)["State"] == "tracking"


def test_the_page_of_a_run_with_no_pose_at_all(page, tmp_path):
    write_run(tmp_path, ["searching"], posed=False)
    assert not re.search(r"https?:|@import|url\(", (tmp_path / "report.html").read_text())
    page.open(tmp_path / "report.html", "#scan=1")
    assert page.box("footer")["bottom"] <= page.value("innerHeight")
    assert "Never localized in 1 scan" in page.text("body")
    assert "--initial-pose" in page.text("body")
    assert figures(page)["x, y, z"] == "none"
    assert len(pixels(page, "map", "ground")) > 20_000


def test_every_scan_opens_with_its_own_pose_and_figures(page, drive):
    page.open(drive, "#scan=301")
    for row, truth in list(enumerate(circle(425)))[300:306]:
        seen = figures(page)
        assert open_scan(page) == row + 1
        assert numbers(seen["x, y, z"]) == pytest.approx(
            truth[:3] + np.array([0.02, 0, 0]), abs=0.006
        )
        yaw_deg = np.degrees(truth[5]) - 360
        assert numbers(seen["Roll, pitch, yaw"]) == pytest.approx([0, 0, yaw_deg], abs=0.06)
        assert numbers(seen["Stamp"]) == [1.7e9 + row / 10]
        assert numbers(seen["Fit, time"]) == [row % 100, 2 + row % 7]
        # The root of 7.81 times the variance.
        assert seen["95 % bound"] == "8.84 cm"
        page.press("ArrowRight")


def test_a_scan_without_a_snapshot_shows_no_other_scans_particles(page, drive):
    page.open(drive)
    page.click("nav button:last-of-type")
    assert (open_scan(page), figures(page)["Error"]) == (152, "7 m, 0°")
    drawn = [("map", "scan"), ("map", "particle"), ("closeup", "particle")]
    assert not any(len(pixels(page, *what)) for what in drawn)
    assert "not kept" in page.text(".closeup")
    page.click("#nearest")
    assert open_scan(page) == 151
    assert all(len(pixels(page, *what)) for what in drawn[:2])
    assert "not kept" not in page.text(".closeup")


@pytest.mark.parametrize(("up", "roll"), [("+z", 0), ("+y", -np.pi / 2)])
def test_the_height_is_charted_and_the_map_is_cut_at_the_robots_level(page, tmp_path, up, roll):
    # Each of two storeys has a wall of its own: at x = -10 below, and at x = 10 above.
    floor = GROUND_M[np.abs(GROUND_M).max(axis=1) < 15]
    wall = np.mgrid[0:1.4:0.2, -15:15:0.2, 0:3.8:0.2].reshape(3, -1).T + 0.1
    parts = [(floor, 0, 0), (wall, -10, 0), (floor, 0, 4), (wall, 10, 4)]
    site = np.vstack([points + np.array([x, 0, z]) for points, x, z in parts])
    path = np.zeros((60, 6))
    path[:, 1], path[:, 2] = np.linspace(-8, 8, 60), np.interp(range(60), [20, 40], [1.3, 5.3])
    T_map_site = pose_from_xyz_rpy([*UTM_M, roll, 0, 0])
    truth, map_points = T_map_site @ pose_from_xyz_rpy(path), transform_points(T_map_site, site)
    write_run(tmp_path, ["tracking"] * 60, truth=truth, map_points=map_points, map_up=up)
    page.open(tmp_path / "report.html")
    floor_m = UTM_M["xyz".index(up[1])]
    ticks = np.array(chart_ticks(page, f"Height ({up[1]})")) - floor_m
    assert 1 <= ticks.min() <= 2 and 4 <= ticks.max() <= 5.5

    def walls():
        left = pixels(page, "map", "wall")[:, 0] < page.box("#map")["width"] / 2
        return left.any(), (~left).any()

    assert walls() == (True, False)
    assert len(pixels(page, "map", "ground")) > 20_000
    assert len(pixels(page, "map", "elsewhere")) > 50
    enter_fragment(page, tmp_path / "report.html", "#scan=55", 55)
    assert walls() == (False, True)
    assert numbers(figures(page)["x, y, z"]) == pytest.approx(truth[54, :3, 3], abs=0.03)
    assert numbers(page.text("#band")) == pytest.approx([floor_m + 3.8, floor_m + 6.1], abs=0.2)
    page.click("#cut")
    assert walls() == (True, True)
    assert not len(pixels(page, "map", "elsewhere"))


def test_the_address_and_the_page_follow_each_other(page, drive):
    page.open(drive, "#scan=120")
    assert open_scan(page) == 120
    enter_fragment(page, drive, "#scan=122", 122)
    assert page.value("document.getElementById('slider').value") == "122"
    page.drag("#slider", (20, 8), (page.box("#slider")["width"] * 0.75, 8))
    dragged = open_scan(page)
    assert dragged == pytest.approx(0.75 * 425, abs=5)
    page.wait_for(f"location.hash === '#scan={dragged}'")
    page.click("nav .wrong")
    page.wait_for("location.hash === '#scan=152'")
    page.value("history.back()")
    page.wait_for(f"document.getElementById('slider').value === '{dragged}'")
    for fragment, scan in [("#scan=9999", 425), ("#scan=x", 425), ("#scan=0", 1)]:
        enter_fragment(page, drive, fragment, scan)
        page.wait_for(f"location.hash === '#scan={scan}'")


def test_a_tracking_scan_far_from_the_reference_is_said_to_be_wrong(page, drive):
    page.open(drive, "#scan=152")
    assert page.text("#why") == (
        "Tracking, but wrong: the pose is 7 m from the reference, "
        "outside its 95 % bound of 8.84 cm."
    )
    assert Reason.ON_MAP.text not in page.value("document.querySelector('nav .wrong').title")
    page.press("ArrowRight")
    assert page.text("#why") == f"Tracking: {Reason.ON_MAP.text}."


def test_the_error_tile_and_the_chart_count_the_same_scans(page, tmp_path):
    states = ["tracking"] * 20 + ["lost"] * 5 + ["tracking"] * 20
    write_run(tmp_path, states, wrong_rows=range(20, 25), wrong_m=126)
    page.open(tmp_path / "report.html", "#scan=22")
    assert re.search(r"0.020 m\s+largest error while tracking", page.text(".tiles"))
    # The bound of 8.84 cm is the highest line.
    assert max(chart_ticks(page, "Error while tracking")) == 0.1
    assert figures(page)["Error"] == "126 m, 0° (not counted)"


@pytest.mark.parametrize("way", ["button", "address", "chart"])
def test_a_jump_pans_to_the_scan_and_pauses(page, drive, way):
    page.open(drive)
    page.zoom_in("#map", notches=9)
    page.click("#play")
    page.wait_for("document.getElementById('slider').value > 2")
    if way == "button":
        page.click("nav .wrong")
    elif way == "address":
        enter_fragment(page, drive, "#scan=152", 152)
    else:
        page.click("#charts", pixels(page, "charts", "wrong")[0] + [0.5, 100])
    scan = open_scan(page)
    # A pixel of the chart is more than one scan wide.
    assert scan == pytest.approx(152, abs=2 * (way == "chart"))
    # Timers run in order, so playback would have stepped by the time that this one ends.
    page.value("new Promise((done) => setTimeout(done, 250))")
    assert (open_scan(page), page.text("#play")) == (scan, "Play")
    box = page.box("#map")
    assert pose_pixel(page) == pytest.approx([box["width"] / 2, box["height"] / 2], abs=3)


def test_playback_starts_again_at_the_end_and_stops_there(page, drive):
    page.open(drive, "#scan=425")
    page.click("#rate")
    assert page.text("#rate") == "100 scans/s"
    page.click("#play")
    assert open_scan(page) < 425 and page.text("#play") == "Pause"
    page.wait_for(
        "location.hash === '#scan=425' && document.getElementById('play').innerText === 'Play'"
    )


def test_the_arrow_keys_work_wherever_the_focus_is(page, drive):
    page.open(drive, "#scan=100")
    for focus in ("h1", "#fit-map", "#cut", "#slider", "#map"):
        page.click(focus)
        scan = open_scan(page)
        for key, modifiers, step in [("Right", 0, 1), ("Left", SHIFT, -10), ("Right", ALT, 0)]:
            # A slider takes every arrow for itself.
            if (focus, modifiers) != ("#slider", ALT):
                page.press(f"Arrow{key}", modifiers)
                scan += step
            assert open_scan(page) == scan


def test_the_pointer_reads_the_map_frames_coordinates(page, drive):
    page.open(drive, "#scan=200")
    page.zoom_in("#map", notches=9)
    page.press("ArrowRight")
    page.drag("#map", (200, 200), (130, 290))
    box, at = page.box("#map"), pose_pixel(page)
    assert at == pytest.approx([box["width"] / 2 - 70, box["height"] / 2 + 90], abs=3)
    page.hover("#map", at)
    assert re.fullmatch(r"x [\d.]+, y [\d.]+ m", page.text("#coordinates"))
    assert numbers(page.text("#coordinates")) == pytest.approx(circle(425)[200, :2], abs=0.08)


def test_each_sensors_status_is_shown_over_time_and_at_the_open_scan(page, tmp_path):
    lidar, fault = f'lidar {AWKWARD}, "é" | 1;2 # =', "set aside: it is <b>late, or silent"

    def sensors(row):
        wheels = fault if 50 <= row < 75 else "in use"
        named = {lidar: "set aside: covered" if row == 90 else "in use"} if row else {}
        return {"lidar": "in use", "wheels": wheels, "gnss": "absent"} | named

    write_run(tmp_path, ["tracking"] * 100, sensors=sensors, has_reference=False)
    page.open(tmp_path / "report.html")
    assert figures(page, "#sensors") == sensors(0) | {lidar: "not reported"}
    page.click("nav .set-aside")
    assert open_scan(page) == 51
    assert figures(page, "#sensors") == sensors(50)
    page.press("ArrowLeft")
    assert figures(page, "#sensors") == sensors(49)
    assert f"{lidar} set aside at 9.0 s for 1 scan" in page.text("nav")

    lane_y = next(y for text, _, y in page.value("labels") if text == "wheels")
    state, aside = (pixels(page, "charts", colour) for colour in ("tracking", "set aside"))
    run_x, aside_x = state[state[:, 1] == state[0, 1], 0], aside[aside[:, 1] == lane_y, 0]
    shares = (aside_x[[0, -1]] - run_x[0]) / np.ptp(run_x)
    assert shares == pytest.approx([0.5, 0.75], abs=0.01)
    page.hover("#charts", (aside_x.mean(), lane_y))
    assert page.value("document.getElementById('charts').title") == f"wheels: {fault}"


def test_a_narrow_window_keeps_the_slider_in_view_and_does_not_scroll_sideways(page, drive):
    page.open(drive, size=(390, 800))
    assert page.value("document.documentElement.scrollWidth") <= 390
    assert page.box("#map")["bottom"] < page.box("#readout")["top"]
    assert page.box("footer")["bottom"] <= 800


def test_a_long_run_stays_small_and_keeps_every_scan(page, tmp_path):
    states = ["tracking"] * 20_000
    states[12_345] = "lost"
    _, kept = write_run(tmp_path, states, wrong_rows={7_777})
    assert len(kept) <= 2 * snapshots.MAX_SNAPSHOTS + 1
    assert {0, 12_345, 19_999} <= {snapshot.row for snapshot in kept}
    assert (tmp_path / "report.html").stat().st_size < 500_000
    page.open(tmp_path / "report.html", "#scan=19998")
    assert numbers(figures(page)["x, y, z"]) == pytest.approx(circle(20_000)[-3, :3], abs=0.03)
    assert page.text("nav .wrong") == "over 1 m off at 777.7 s for 1 scan"
    assert max(chart_ticks(page, "Error")) == 10
    for colour in ("lost", "wrong"):
        assert len(pixels(page, "charts", colour)) and len(pixels(page, "map", colour))

    # Zoomed in far enough, a click tells one scan from the next.
    for _ in range(8):
        page.zoom_in("#charts", pixels(page, "charts", "lost")[0], notches=4)
    page.click("#charts", pixels(page, "charts", "lost")[0])
    assert open_scan(page) == 12_346
    assert not len(pixels(page, "charts", "wrong"))
    page.click("#whole-run")
    assert len(pixels(page, "charts", "wrong"))


@pytest.mark.parametrize(
    ("states", "wrong_rows", "grade", "words"),
    [
        ("tttt", (), "good", "Tracked all 4 scans"),
        ("sttt", (0,), "good", "Localized at scan 2 of 4"),
        ("ssst", (), "mixed", "Localized at scan 4 of 4"),
        ("tlll", (), "bad", "3 of 4 scans and ended without it"),
        ("tttt", (2,), "bad", "but 1 of them over 1 m off"),
    ],
)
def test_the_verdict_is_never_kinder_than_the_run(tmp_path, states, wrong_rows, grade, words):
    names = {state.value[0]: state.value for state in State}
    summary, _ = write_run(tmp_path, [names[letter] for letter in states], wrong_rows=wrong_rows)
    assert verdict(summary)[0] == grade
    assert words in verdict(summary)[1]
