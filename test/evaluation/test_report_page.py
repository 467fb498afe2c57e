import base64
import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

from spf_localization.evaluation import metrics, snapshots
from spf_localization.evaluation.report import write_report
from spf_localization.evaluation.scan_log import ScanLog, read_scan_log
from spf_localization.evaluation.summary import support_statistics, timing_statistics, verdict
from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.io.trajectories.trajectory import Trajectory
from spf_localization.localization.config import Config
from spf_localization.localization.types import Estimate, Hypothesis, Reason, State

UTM_M = np.array([512_345.0, 5_403_210.0, 150.0])
AWKWARD = "</script><img src=x onerror=alert(1)> & $map"
CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
REASONS = {"searching": Reason.AMBIGUOUS, "tracking": Reason.ON_MAP, "lost": Reason.THROUGH_WALLS}
# Appended to the page: works it as a reader would, and reports what is then on the screen.
PROBE = """<script>
const errors = [];
window.onerror = (message) => errors.push(message);
const pixels = (id, [r, g, b]) => {
  const canvas = document.getElementById(id);
  const d = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
  let count = 0;
  for (let i = 0; i < d.length; i += 4) count += d[i] === r && d[i + 1] === g && d[i + 2] === b;
  return count;
};
const timer = setInterval(() => {
  if (!document.body.dataset.ready) return;
  clearInterval(timer);
  const text = (id) => document.getElementById(id).innerText;
  const seen = { errors, first: text("readout"), images: document.images.length };
  seen.colours = [[0, 114, 178], [230, 159, 0], [209, 52, 43]].map((c) => pixels("map", c));
  seen.ground = pixels("map", [228, 228, 228]);
  seen.fits = document.querySelector("footer").getBoundingClientRect().bottom <= innerHeight;
  document.querySelector("nav .lost")?.click();
  seen.clicked = text("clock") + text("readout") + text("why");
  [...document.querySelectorAll("nav button")].find((b) => /support/.test(b.innerText))?.click();
  seen.unsupported = text("clock") + text("readout") + text("why");
  seen.support = pixels("charts", [0, 165, 122]);
  const input = document.getElementById("slider");
  input.value = input.max;
  input.dispatchEvent(new Event("input"));
  seen.last = text("clock") + text("readout");
  seen.text = document.body.innerText;
  document.body.textContent = JSON.stringify(seen);
}, 20);
</script>"""


def write_run(folder, states, *, wrong_rows=(), wrong_m=7, posed=True, off_map=()):
    """A report on made-up estimates round a circle in UTM coordinates."""
    random, angle = np.random.default_rng(0), np.linspace(0, 5, len(states))
    xyz_m = UTM_M + 20 * np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])
    truth = pose_from_xyz_rpy(np.column_stack([xyz_m, 0 * angle, 0 * angle, angle]))
    stamps_s = 1.7e9 + 0.1 * np.arange(len(states))
    log, recorder = ScanLog(folder), snapshots.SnapshotRecorder()
    for row, state in enumerate(states):
        pose = truth[row].copy()
        pose[0, 3] += wrong_m if row in wrong_rows else 0.02
        estimate = Estimate(
            stamp_s=stamps_s[row],
            state=State(state),
            T_map_base=pose if posed else None,
            covariance=1e-3 * np.eye(6) if posed else None,
            particles=np.tile(pose, (10 * posed, 1, 1)),
            hypotheses=(Hypothesis(pose, 1.0, 10),) * posed,
            fit=0.9,
            usable=True,
            points_base=random.normal(0, 10, (50, 3)),
            T_odom_base=None,
            iterations=3,
            map_support=1 - 0.05 * off_map.index(row) if row in off_map else 1.0,
            reason=Reason.DEAD_RECKONING if row in off_map else REASONS[state],
        )
        log.add(estimate, 2.0)
        recorder.add(estimate)
    log.close()
    table, comparison = read_scan_log(folder / "scans.csv"), None
    if table.tracking.any():
        reference = Trajectory(stamps_s, truth)
        comparison = metrics.compare(stamps_s, table.xyz_quat, reference, wanted=table.tracking)
    summary = {
        **metrics.tracking_statistics(table),
        **support_statistics(table),
        "lidars": [AWKWARD],
        "imu_scans": 1,
        **dict.fromkeys(("map", "imu", "base_frame", "start"), AWKWARD),
        **dict.fromkeys(("failure", "reference", "odometry", "errors_note")),
        "recordings": [AWKWARD],
        "notices": [AWKWARD],
        "status": "finished",
        "final_state": states[-1],
        "timing": timing_statistics(table.ms),
        "errors": comparison and metrics.error_statistics(comparison, table),
    }
    ground = np.mgrid[-40:40:0.2, -40:40:0.2, 0:1].reshape(3, -1).T + 0.1
    write_report(
        folder / "report.html",
        summary=summary,
        config=Config(base_frame_id=AWKWARD),
        table=table,
        comparison=comparison,
        snapshots=recorder.snapshots(),
        map_points=UTM_M + np.vstack([ground, [9e4, 0, 0]]),
    )
    return summary, recorder.snapshots()


def browse(folder):
    if not CHROMIUM:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium on PATH")
    page = (folder / "report.html").read_text()
    assert not re.search(r"https?:|@import|url\(", page)
    (folder / "probe.html").write_text(page.replace("</body>", PROBE + "</body>"))
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update"
    flags += " --window-size=1366,768 --virtual-time-budget=5000"
    flags += " --no-sandbox" * (os.geteuid() == 0)
    command = [CHROMIUM, *flags.split(), f"--user-data-dir={folder / 'profile'}"]
    dom = subprocess.run([*command, folder / "probe.html"], capture_output=True, text=True).stdout
    seen = json.loads(html.unescape(re.search(r"<body[^>]*>(.*)</body>", dom, re.S)[1]))
    assert (seen["errors"], seen["images"], seen["fits"]) == ([], 0, True)
    assert seen["ground"] > 20_000
    return seen


def test_the_page_shows_each_state_and_leads_to_the_trouble(tmp_path):
    states = ["searching"] * 5 + ["tracking"] * 50 + ["lost"] * 10 + ["tracking"] * 35
    # One lost pose is far away, and the map must still fill the view.
    write_run(tmp_path, states, wrong_rows={64}, wrong_m=5000, off_map=range(20, 36))
    seen = browse(tmp_path)
    assert "Lost the track for 10 of 100 scans and recovered" in seen["text"]
    assert min(seen["colours"]) > 50
    assert "searching" in seen["first"]
    assert "512365.02, 5403210.00, 150.00" in seen["first"]
    assert re.search(r"scan 56 of 100, 5.5 s.*lost", seen["clicked"], re.S)
    assert f"Lost: {Reason.THROUGH_WALLS.text}" in seen["clicked"]
    assert re.search(
        r"scan 36 of 100.*Map support\s+25 %.*odometry carries", seen["unsupported"], re.S
    )
    assert seen["support"] > 50
    assert re.search(rf"For 5 scans\s+{Reason.AMBIGUOUS.text}", seen["text"])
    assert re.search(r"scan 100 of 100.*tracking.*Error\s+2 cm", seen["last"], re.S)
    assert seen["text"].count(AWKWARD) >= 6


def test_the_page_of_a_run_with_no_pose_at_all(tmp_path):
    write_run(tmp_path, ["searching"], posed=False)
    seen = browse(tmp_path)
    assert "Never localized in 1 scan" in seen["text"]
    assert "--initial-pose" in seen["text"]
    assert "NaN" not in seen["text"]


def test_a_long_run_is_thinned_but_keeps_its_brief_troubles(tmp_path):
    states = ["tracking"] * 20_000
    states[12_345] = "lost"
    _, kept = write_run(tmp_path, states, wrong_rows={7_777})
    assert len(kept) <= 2 * snapshots.MAX_SNAPSHOTS + 1
    assert {0, 12_345, 19_999} <= {snapshot.row for snapshot in kept}
    page = (tmp_path / "report.html").read_text()
    data = json.loads(re.search(r'application/json">(.*?)</script>', page)[1])
    rows = np.frombuffer(base64.b64decode(data["samples"]["row"]), "<f4")
    assert len(rows) < 6000
    assert {7_777, 12_345} <= set(rows)
    assert "over 1 m off at 777.7 s for 1 scan" in page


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
