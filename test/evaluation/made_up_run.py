"""Writes a run's files from made-up estimates, as a replay would from real ones."""

from spf_localization.evaluation import metrics
from spf_localization.evaluation.report import write_report
from spf_localization.evaluation.scan_log import ScanLog, read_scan_log
from spf_localization.evaluation.snapshots import SnapshotRecorder
from spf_localization.evaluation.summary import support_statistics, timing_statistics
from spf_localization.localization.config import Config

AWKWARD = "</script><img src=x onerror=alert(1)> & $map"


def write_files(folder, timed_estimates, reference, map_points, **settings):
    """Write scans.csv and report.html. Returns the summary and the snapshots."""
    log, recorder = ScanLog(folder), SnapshotRecorder()
    for estimate, ms in timed_estimates:
        log.add(estimate, ms)
        recorder.add(estimate)
    log.close()
    table, comparison = read_scan_log(folder / "scans.csv"), None
    if reference and table.tracking.any():
        stamps_s = reference.stamps_s
        comparison = metrics.compare(stamps_s, table.xyz_quat, reference, wanted=table.tracking)
    summary = {
        **metrics.tracking_statistics(table),
        **support_statistics(table),
        "lidars": [AWKWARD],
        "imu_scans": 1,
        **dict.fromkeys(("map", "imu", "gnss", "base_frame", "start"), AWKWARD),
        **dict.fromkeys(("failure", "reference", "odometry", "errors_note")),
        "recordings": [AWKWARD],
        "notices": [AWKWARD],
        "status": "finished",
        "final_state": estimate.state.value,
        "timing": timing_statistics(table.ms),
        "errors": comparison and metrics.error_statistics(comparison, table),
    }
    write_report(
        folder / "report.html",
        summary=summary,
        config=Config(base_frame_id=AWKWARD, **settings),
        table=table,
        comparison=comparison,
        snapshots=recorder.snapshots(),
        map_points=map_points,
    )
    return summary, recorder.snapshots()
