import csv
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest

from spf_localization.evaluation.scan_log import ScanLog, read_scan_log
from spf_localization.evaluation.summary import sensor_episodes
from spf_localization.io.trajectories.trajectory import read_trajectory
from spf_localization.localization.types import Estimate, State

NAMES = ["lidar front", 'lidar "a",1;2\t3|b=c', "lidar x\r\ny # z", "=1+1", "@é 50%25"]
STATUSES = [dict.fromkeys(NAMES, status) for status in ("in use", "set aside: 1,5 m off, or late")]


@pytest.fixture
def scans_csv(tmp_path):
    log = ScanLog(tmp_path)
    for row, sensors in enumerate([STATUSES[0], {}, *STATUSES]):
        estimate = Estimate(
            stamp_s=1.7e9 + row,
            state=State.TRACKING if row else State.SEARCHING,
            T_map_base=np.eye(4) if row else None,
            covariance=np.eye(6) if row else None,
            particles=np.empty((0, 4, 4)),
            hypotheses=(),
            fit=0.5,
            usable=True,
            points_base=np.empty((0, 3)),
            T_odom_base=None,
            iterations=0,
            sensors=sensors,
        )
        log.add(estimate, 1.0)
    log.close()
    return tmp_path / "scans.csv"


def test_a_sensors_name_stays_within_its_cell_and_is_no_formula(scans_csv):
    rows = list(csv.DictReader(scans_csv.read_text(encoding="ascii").splitlines()))
    assert len(rows) == 4 and all(None not in row for row in rows)
    cell = rows[-1]["sensors"]
    assert not set(cell) & set(',;\t"#@+')
    assert dict(map(unquote, entry.split("=")) for entry in cell.split("|")) == STATUSES[1]
    assert not any(entry.startswith("=") for entry in cell.split("|"))
    assert len(read_trajectory(scans_csv).poses) == 3


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), ("\t", ".")])
def test_the_statuses_are_read_back_also_from_a_spreadsheet(scans_csv, separator, mark):
    scans_csv.write_text(scans_csv.read_text().replace(",", separator).replace(".", mark))
    table = read_scan_log(scans_csv)
    assert [table.sensor_statuses[code] for code in table.sensors] == [STATUSES[0], {}, *STATUSES]


@pytest.mark.parametrize("release", ["v0.1.0", "v0.2.0"])
def test_a_released_file_names_no_sensor(release):
    table = read_scan_log(Path(__file__).parents[1] / "release" / release / "run/scans.csv")
    assert table.tracking.any() and sensor_episodes(table) == {}
