"""The replay itself: feeds the localizer, streams its estimates to disk, and sums them up."""

import itertools
import json
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spf_localization.cli import interrupt
from spf_localization.cli.console import print_rows, progress_bar, warnings_so_far
from spf_localization.cli.initial_pose import warn_if_far_from_initial_pose
from spf_localization.cli.reference import Reference
from spf_localization.errors import InputError
from spf_localization.evaluation import metrics, summary
from spf_localization.evaluation.report import write_report
from spf_localization.evaluation.run_folder import MCAP_FILE, replacing_results
from spf_localization.evaluation.scan_log import STATES, ScanLog, ScanTable, read_scan_log
from spf_localization.evaluation.snapshots import SnapshotRecorder
from spf_localization.evaluation.viewer import write_view
from spf_localization.io import cloud
from spf_localization.io.atomic import atomic_write
from spf_localization.io.maps.loading import load_map
from spf_localization.io.recordings.playback import CloudEvent
from spf_localization.io.settings.parameter_file import write_parameters
from spf_localization.localization.config import Config
from spf_localization.localization.inputs.thinning import decode_budget
from spf_localization.localization.localizer import Localizer
from spf_localization.localization.types import Estimate
from spf_localization.mapping.point_map import PointMap

if TYPE_CHECKING:
    from spf_localization.evaluation.run_mcap import RunMcap

_REPORT_MAP_POINTS = 2_000_000


@dataclass
class ReplayJob:
    """One replay whose inputs have been checked."""

    config: Config
    inputs: dict[str, Any]
    reference: Reference | None
    align: bool
    folder: Path
    overwrite: bool
    mcap: bool
    _snapshots: SnapshotRecorder = field(default_factory=SnapshotRecorder, init=False)
    _skipped: int = field(default=0, init=False)
    _unusable: int = field(default=0, init=False)
    _with_imu: int = field(default=0, init=False)
    # For each sensor, how many scans had each status.
    _sensors: dict[str, Counter[str]] = field(default_factory=dict, init=False)

    def run(self, events: Iterator[Any], expected_scans: int | None) -> int:
        """Localize every scan and write the results. Returns the exit status."""
        point_map = load_map(self.config.map_path, self.config)
        localizer = Localizer(point_map, self.config)
        # Compile now, so that no scan's time includes it.
        cloud.warm_up()
        localizer.warm_up()
        estimates = self._estimates(localizer, events)
        # The folder is not touched until there is a result to put in it.
        first = next(estimates, None)
        if first is None:
            raise InputError("no scan has a usable stamp: check the recording")
        warn_if_far_from_initial_pose(self.config, first[0])
        with interrupt.deferred(), replacing_results(self.folder, self.overwrite):
            write_parameters(self.folder / "config.yaml", self.config)
            failure = self._record(point_map, first, estimates, expected_scans)
            try:
                figures = self._write_results(point_map, failure)
            except OSError as error:
                # On a full disk, the first failure is the one that names its file.
                raise failure or error from None
            if failure:
                raise failure
        cut = "Interrupted. " if figures["status"] == "interrupted" else ""
        print(f"{cut}{figures['verdict']}.")
        if not (figures["localized"] or cut):
            print(summary.NEVER_LOCALIZED_ADVICE)
        bag = [("Bag", self.folder / MCAP_FILE)] if self.mcap else []
        print_rows([*summary.figure_rows(figures), *bag, ("Report", self.folder / "report.html")])
        return interrupt.EXIT_STATUS if cut else 0

    def _estimates(
        self, localizer: Localizer, events: Iterator[Any]
    ) -> Iterator[tuple[Estimate, float]]:
        """Each scan's estimate, and the milliseconds taken to decode and localize it."""
        budget = decode_budget(self.config)
        for event in events:
            if not isinstance(event, CloudEvent):
                event.add_to(localizer)
                continue
            began_s = time.perf_counter()
            estimate = localizer.update_together(event.decode_all(budget))
            ms = 1e3 * (time.perf_counter() - began_s)
            if estimate is None:
                self._skipped += 1
            else:
                self._unusable += not estimate.usable
                self._with_imu += localizer.imu_status == "in use"
                for name, status in estimate.sensors.items():
                    self._sensors.setdefault(name, Counter())[status] += 1
                yield estimate, ms

    def _record(
        self,
        point_map: PointMap,
        first: tuple[Estimate, float],
        others: Iterator[tuple[Estimate, float]],
        expected_scans: int | None,
    ) -> Exception | None:
        """Write estimates until they end or Ctrl-C. Returns the failure that cut them short."""
        with closing(ScanLog(self.folder)) as log, progress_bar("Replay", expected_scans) as bar:
            try:
                with self._opened_mcap(point_map) as mcap:
                    for estimate, ms in itertools.chain([first], others):
                        log.add(estimate, ms)
                        self._snapshots.add(estimate)
                        if mcap:
                            mcap.add(estimate, ms)
                        bar.set_postfix_str(estimate.state.value, refresh=False)
                        bar.update()
                        if interrupt.requested():
                            break
            except Exception as error:
                return error
        return None

    def _opened_mcap(self, point_map: PointMap) -> AbstractContextManager["RunMcap | None"]:
        if not self.mcap:
            return nullcontext()
        from spf_localization.evaluation.run_mcap import RunMcap

        return closing(RunMcap(self.folder, point_map, self.config))

    def _write_results(self, point_map: PointMap, failure: Exception | None) -> dict[str, Any]:
        status = "failed" if failure else "interrupted" if interrupt.requested() else "finished"
        table = read_scan_log(self.folder / "scans.csv")
        comparison, errors_note = None, None
        try:
            comparison = self._compare(table, finished=status == "finished")
        except InputError as error:
            errors_note = str(error)
        figures = {
            "summary_version": summary.SUMMARY_VERSION,
            "status": status,
            "failure": str(failure) if failure else None,
            **metrics.tracking_statistics(table),
            **summary.support_statistics(table),
            "final_state": STATES[table.states[-1]].value,
            "skipped_scans": self._skipped,
            "unusable_scans": self._unusable,
            "imu_scans": self._with_imu,
            "sensors": self._sensors,
            "timing": summary.timing_statistics(table.ms),
            "errors": metrics.error_statistics(comparison, table) if comparison else None,
            "errors_note": errors_note,
            "reference": self.reference.as_summary() if self.reference else None,
            **self.inputs,
            "notices": warnings_so_far(),
        }
        figures["verdict"] = summary.verdict(figures)[1]
        with atomic_write(self.folder / "summary.json") as file:
            file.write(json.dumps(figures, indent=2).encode() + b"\n")
        snapshots = self._snapshots.snapshots()
        map_points = point_map.overview(_REPORT_MAP_POINTS)
        write_view(self.folder / "view.npz", map_points, snapshots)
        write_report(
            self.folder / "report.html",
            summary=figures,
            config=self.config,
            table=table,
            comparison=comparison,
            snapshots=snapshots,
            map_points=map_points,
            up=point_map.up,
        )
        return figures

    def _compare(self, table: ScanTable, finished: bool) -> metrics.Comparison | None:
        if not self.reference:
            return None
        trajectory = self.reference.trajectory
        cut_short = self.config.max_scans or not finished
        if trajectory.stamps_s is None and cut_short and not self._skipped:
            trajectory = replace(trajectory, poses=trajectory.poses[: len(table.stamps_s)])
        return metrics.compare(
            table.stamps_s, table.xyz_quat, trajectory, wanted=table.tracking, align=self.align
        )
