"""What `map check` says of sound maps, and of damaged copies of them.

    python benchmarks/map_check.py sound [NAME ...]
    python benchmarks/map_check.py damaged [NAME ...]

A damaged copy is not loaded into the localizer, so only close ghosts count as doubled there.
"""

import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from cases import DATA
from scipy.spatial.transform import Rotation

from spf_localization.io.maps.checking import examine, measure
from spf_localization.io.maps.map_file import open_map, write_map
from spf_localization.io.maps.problems import problems_of
from spf_localization.localization.config import Config

FORMATS = ("fr_campus.bt", "geb079.bt", "room_scan1.pcd", "room_scan2.pcd", "samp11-utm.pcd")
FORMATS += ("autzen_trim.laz", "autzen-utm.pcd")


def maps() -> dict[str, Path]:
    """The real maps, then each different simulated one."""
    paths = [*sorted(DATA.glob("real/*/map.pcd")), *sorted(DATA.glob("*/map.p*"))]
    paths += {
        path.stat().st_size: path for path in sorted(DATA.glob("field/*/map.pcd"))[::-1]
    }.values()
    others = [DATA / "newer-college-quad/new_college.bt", *(DATA / "formats" / n for n in FORMATS)]
    return {path.name: path for path in others} | {path.parent.name: path for path in paths}


def damaged(points_m: np.ndarray) -> Iterator[tuple[str, str, np.ndarray]]:
    """Each damage's name, the code that it should get, and the points."""
    points_m = points_m - np.median(points_m, axis=0)

    def turned(axes: str, *angles_deg: float) -> np.ndarray:
        return Rotation.from_euler(axes, angles_deg, degrees=True).apply(points_m)

    noise_m = np.random.default_rng(0).normal(0, 0.02, points_m.shape)
    yield "mm", "units", 1000 * points_m
    yield "8 deg", "tilted", turned("xy", 8, 0)
    yield "y up", "up_axis", turned("xy", -90, 0)
    yield "inverted", "up_axis", turned("xy", 180, 0)
    yield "0.4 m", "doubled", np.vstack([points_m, points_m + noise_m + (0.3, 0.25, 0)])
    drifted_m = turned("xz", 0, 0.5) + noise_m + (0.5, 0.6, 0.3)
    yield "half", "doubled", np.vstack([points_m, drifted_m[points_m[:, 0] > 0]])


def main(kind: str, *names: str) -> None:
    """Print a line for each map."""
    for name, path in maps().items():
        if names and name not in names:
            continue
        if kind == "sound":
            began_s = time.process_time()
            found = examine(open_map(path), Config(map_cache=False))
            codes = [problem.code for problem in problems_of(path, found)]
            result = f"{time.process_time() - began_s:3.0f} s, tilt {found.tilt_deg or 0:.1f}, "
            result += f"{len(found.ghosts.gaps_m)} ghost spots: {' '.join(codes)}"
        else:
            result = ""
            for damage, code, points in damaged(np.concatenate(list(open_map(path).chunks()))):
                with tempfile.TemporaryDirectory() as folder:
                    write_map(copy := Path(folder, "map.pcd"), points)
                    problems = problems_of(copy, measure(open_map(copy), Config()))
                codes = [problem.code for problem in problems]
                result += f"{damage}: {'found' if codes == [code] else codes or 'MISSED'}; "
        print(f"{name:20}{result}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
