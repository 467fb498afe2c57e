"""The map page as a browser shows it. What is drawn is located by the page's own axes."""

import io

import numpy as np
import pytest
from matplotlib.image import imread

from spf_localization.evaluation.map_page import Layer, MapPage, write_map_page
from spf_localization.geometry import pose_from_xyz_rpy, transform_points

UTM_M = np.array([512_345.0, 5_403_210.0, 150.0])
WINDOW = (1366, 1400)
BLUE, GREEN, RED = (0, 114, 178), (0, 165, 122), (209, 52, 43)
TICKS = """[...document.querySelectorAll('%s span')].map((tick) => {
  const box = tick.getBoundingClientRect();
  return [Number(tick.textContent), box.x + box.width / 2, box.y + box.height / 2];
})"""


def box(*ranges_m):
    return np.mgrid[tuple(slice(*r, 0.1) for r in ranges_m)].reshape(3, -1).T


# 40 x 20 m, with a floor, a ceiling at 3 m and a wall across it at x = 10.
HALL_M = np.vstack(
    [box((0, 40), (0, 20), (z, z + 0.05)) for z in (0, 3)] + [box((10, 10.25), (0, 20), (0, 3))]
)


class Shown:
    def __init__(self, browser):
        self.browser = browser
        self.pixels = np.rint(255 * imread(io.BytesIO(browser.screenshot()))[..., :3])

    def pixel_of(self, view, *coordinates):
        """The window's column and row."""
        found = []
        for axis, name in enumerate(("across", "upward")):
            ticks = np.array(self.browser.value(TICKS % f"#{view} .ticks.{name}"))
            line = np.polyfit(ticks[:, 0] - ticks[0, 0], ticks[:, 1 + axis], 1)
            found.append(int(np.polyval(line, coordinates[axis] - ticks[0, 0])))
        return found

    def near(self, view, *coordinates):
        column, row = self.pixel_of(view, *coordinates)
        return self.pixels[row - 2 : row + 3, column - 2 : column + 3].reshape(-1, 3)

    def has(self, colour, view, *coordinates):
        return np.abs(self.near(view, *coordinates) - colour).max(axis=1).min() < 45

    def shade(self, view, *coordinates):
        darkest = self.near(view, *coordinates).min()
        return "dark" if darkest < 100 else "blank" if darkest == 255 else "pale"


@pytest.fixture
def show(browser, tmp_path):
    def opened(*content, scripts=True, **more):
        path = tmp_path / "page.html"
        write_map_page(path, MapPage(more.pop("title", "Hall"), *content, **more))
        if not scripts:
            before, _, rest = path.read_text().partition('<script type="module">')
            path.write_text(before.replace("<body>", '<body data-ready="1">'))
            assert rest
        browser.open(path, size=WINDOW)
        return Shown(browser)

    yield opened
    assert not browser.errors


@pytest.mark.parametrize(("scale", "origin_m"), [(1, 0 * UTM_M), (1, UTM_M), (1000, 0 * UTM_M)])
def test_everything_is_drawn_in_its_place_without_scripts(show, scale, origin_m):
    def placed(positions_m):
        return scale * np.array(positions_m, float) + origin_m

    strays_m = [[9e4, 0, 0], [0, 0, -5e3], [np.nan, 0, 0], [np.inf, 0, 0]]
    path_m = [[2, 5, 1], [8, 5, 1], [np.nan] * 3, [14, 5, 1], [18, 5, 1]]
    layers = [
        Layer("Weak", "marks", placed([[33, 16, 2]]), "red"),
        Layer("Path", "path", placed(path_m), "blue"),
        Layer("Loops", "links", placed([[[20, 12, 2], [26, 12, 2]]]), "green"),
        Layer("Gone", "points", placed(box((30, 36), (2, 4), (0.5, 1))), "blue"),
    ]
    shown = show(placed(np.vstack([HALL_M, strays_m])), layers, scripts=False)

    def above(x, y):
        return "above", *placed([x, y, 0])[:2]

    def side(x, z):
        return "side", *placed([x, 0, z])[::2]

    shades = [shown.shade(*above(x, 10)) for x in (-1, 5, 10.1, 39, 41)]
    assert shades == ["blank", "pale", "dark", "pale", "blank"]
    assert [shown.shade(*side(28, z)) for z in (0, 1.5, 3)] == ["dark", "blank", "dark"]
    assert [shown.has(BLUE, *above(x, 5)) for x in (5, 12, 16)] == [True, False, True]
    assert shown.has(RED, *above(33, 16)) and shown.has(RED, *side(33, 2))
    assert shown.has(GREEN, *above(23, 12)) and shown.has(GREEN, *side(23, 2))
    assert shown.has(BLUE, *above(33, 3)) and shown.has(BLUE, *side(33, 0.7))
    assert "outlying points" in shown.browser.text("#above .notes")
    bar_m = float(shown.browser.text("#above .bar").removesuffix(" m").replace(",", ""))
    ends = [shown.pixel_of(*above(x, 0))[0] for x in (0, bar_m / scale)]
    assert shown.browser.box("#above .bar")["width"] == pytest.approx(ends[1] - ends[0], abs=2)


def test_a_wall_shows_under_a_canopy(show):
    leaves_m = np.random.default_rng(0).uniform([0, 0, 3], [40, 20, 7], (200_000, 3))
    shown = show(np.vstack([HALL_M[HALL_M[:, 2] < 2.95], leaves_m]))
    wall, beside = (shown.near("above", x, 10).min() for x in (10.1, 20))
    assert wall < 100 and beside > 130


@pytest.mark.parametrize(
    ("rpy", "names"),
    [((-np.pi / 2, 0, 0), ["x", "-z", "y"]), ((0, 0.3, 0), [f"{a}, levelled" for a in "xyz"])],
)
def test_the_views_follow_the_given_up(show, rpy, names):
    T_map_hall = pose_from_xyz_rpy([0, 0, 0, *rpy])
    shown = show(transform_points(T_map_hall, HALL_M - [20, 10, 1.5]), up=T_map_hall[:3, 2])
    labels = ("#above .name.across", "#above .name.upward", "#side .name.upward")
    assert [shown.browser.text(f"{label} span") for label in labels] == names
    column, row = shown.pixel_of("side", 10, 0)
    dark = np.flatnonzero(shown.pixels[row - 60 : row + 60, column, 0] < 130)
    metre = shown.pixel_of("side", 0, 0)[1] - shown.pixel_of("side", 0, 1)[1]
    # Level, the floor and the ceiling are thin lines.
    assert np.ptp(dark) == pytest.approx(3 * metre, abs=6) and len(dark) < 12


def test_a_long_thin_map_is_stretched_from_the_side_and_keeps_detail_to_zoom_in_on(show, browser):
    along, across = np.mgrid[0:10_000:0.5, -6:6.1:0.5].reshape(2, -1)
    road_m = np.column_stack([along, across, along / 500])[np.abs(across) > 3]
    shown = show(transform_points(pose_from_xyz_rpy([0, 0, 0, 0, 0, np.pi / 4]), road_m))
    assert "45° from x" in browser.text("#side .name.across")
    assert shown.shade("side", 7500, 15) != "blank" and shown.shade("side", 7500, 5) == "blank"
    (x0, y0), (x1, y1) = (shown.pixel_of("side", d, d) for d in (0, 10_000))
    assert f"stretched {round((y0 - y1) / (x1 - x0), -1):.0f} times" in browser.text("#side .notes")
    for _ in range(7):
        browser.click("#above .zoom button")
    shown, middle_m = Shown(browser), 5000 / np.sqrt(2)
    shades = [shown.shade("above", middle_m - d, middle_m + d) for d in (-7, -3.4, 0, 3.4, 7)]
    assert shades == ["blank", "pale", "blank", "pale", "blank"]


def test_zooming_dragging_coordinates_and_the_legends_switches(show, browser):
    mark_m = UTM_M + np.array([33, 16, 2])
    show(HALL_M + UTM_M, [Layer("Weak", "marks", mark_m[None], "red")])
    browser.click("#above .picture")
    browser.zoom_in("#above .picture", (700, 100), notches=3)
    browser.drag("#above .picture", (400, 200), (300, 260))
    shown, frame = Shown(browser), browser.box("#above .picture")
    assert shown.has(RED, "above", *mark_m[:2]) and browser.text("#above .bar") == "2 m"
    column, row = shown.pixel_of("above", *mark_m[:2])
    browser.hover("#above .picture", (column - frame["x"], row - frame["y"]))
    readout = [float(part[2:]) for part in browser.text("#above output").split(", ")]
    assert readout == pytest.approx(mark_m[:2], abs=0.05)
    browser.click("#legend input")
    assert not Shown(browser).has(RED, "above", *mark_m[:2])


@pytest.mark.parametrize("points_m", [np.empty((0, 3)), UTM_M[None], np.tile(UTM_M, (50, 1))])
def test_text_stays_text_and_nothing_need_be_there(show, browser, points_m):
    text = '</title><img src=x onerror="alert(1)"> $style &amp; "é"'
    layers = [Layer(text, k, np.array([]), "red") for k in ("points", "path", "links", "marks")]
    show(points_m, layers, title=text, facts=[(text, text)], warnings=[text, "\udcff"])
    for selector in ("h1", "#warnings li", "#facts th", "#facts td"):
        assert browser.text(selector) == text
    assert browser.text("#legend").count(f"{text} (none)") == 4
    assert (
        browser.value("document.images.length + performance.getEntriesByType('resource').length")
        == 0
    )
