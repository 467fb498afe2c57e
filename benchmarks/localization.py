"""Accuracy, calibration, global starts, rough poses, kidnapping and wrong maps.

python benchmarks/localization.py [SECTION...]      exits 1 if a target is missed
"""

from dataclasses import replace

import cases
import numpy as np
from cases import CHI2_95, available, label, load, localize, report

from spf_localization import load_map
from spf_localization.geometry import invert, pose_from_xyz_rpy, xyz_rpy_from_pose

RMSE_TARGETS_M = {
    "Quad, map.pcd": 0.11,
    "Quad, new_college.bt": 0.30,
    "KITTI drive": 0.12,
    "handheld campus": 0.05,
    "wheeled, UTM": 0.03,
}


def tracking():
    """From the known start."""
    for name in available(*cases.REAL, *cases.SIMULATED):
        case = load(name)
        run = localize(case, case.truth[0])
        nees = run.nees[run.tracking]
        inside, share = np.mean(nees < CHI2_95), run.tracking.mean()
        met = share >= 0.95 and run.rmse_m <= RMSE_TARGETS_M.get(name, np.inf)
        if name in cases.SIMULATED:
            met &= inside >= 0.9 and 1.5 <= nees.mean() <= 4.5
        text = f"RMSE {run.rmse_m:.3f} m, max {run.error_m.max():.3f} m, tracking {share:.1%}"
        report(label(name), f"{text}, NEES {nees.mean():.2f}, in 95 % region {inside:.1%}", met)
        if name == "corridor":
            # The end wall comes into range 25 m before it.
            blind = case.truth[:, 0, 3] < 134
            spreads_m, last_m = run.spread_m[blind][:: blind.sum() // 4], run.error_m[-80:].max()
            text = (
                f"spread {' -> '.join(f'{s:.2f}' for s in spreads_m)} m, then error {last_m:.3f} m"
            )
            report("  along it", text, (np.diff(spreads_m) > 0).all() and last_m < 0.2)
    case = load("handheld campus")
    run = localize(case, case.truth[0], particles=5)
    text = f"RMSE {run.rmse_m:.3f} m, tracking {run.tracking.mean():.1%}"
    report("handheld campus, 5 particles", text, run.rmse_m <= 0.08 and run.tracking.all())


def single_scans():
    """Each real Quad scan alone, in the whole-site OctoMap."""
    for name in available("Quad, new_college.bt"):
        case = replace(load(name), odometry=[])
        for start in ("search", "uniform"):
            runs = [localize(case.part(i, 1), initialization=start, seed=i) for i in range(24)]
            found = sum(run.error_m[0] < 1 and run.error_deg[0] < 5 for run in runs)
            seconds = np.median([run.seconds[0] for run in runs])
            met = start == "uniform" or (found == 24 and seconds <= 0.5)
            report(f"{label(name)}, {start}", f"{found} of 24 found, median {seconds:.2f} s", met)


def global_starts():
    """With no pose, from starts spread along each run. Each goes on for 10 tracked scans."""
    wanted = {
        "KITTI drive": (30, 10, 29),
        "handheld campus": (50, 30, 49),
        "warehouse": (50, 30, 49),
    }
    for name in available(*wanted):
        case, (count, within, least) = load(name), wanted[name]
        for start, tries in (("search", count), ("uniform", 10)):
            firsts = np.linspace(0, len(case.scans) - within - 10, tries).astype(int)
            runs = [
                localize(case.part(first, within + 10), None, 10, initialization=start, seed=seed)
                for seed, first in enumerate(firsts)
            ]
            good = [
                run.tracking.argmax() + 1
                for run in runs
                if run.tracking[:within].any() and not run.wrong.any()
            ]
            wrong = sum(run.wrong.any() for run in runs)
            text = f"{len(good)} of {tries} within {within} scans, {wrong} wrong"
            text += f", median {np.median(good):.0f} scans" if good else ""
            met = start == "uniform" or (len(good) >= least and not wrong)
            report(f"{label(name)}, {start}", text, met)


def rough_poses():
    """From X Y YAW at height zero, 2 m and 30 degrees off."""
    rng = np.random.default_rng(0)
    for name in available("Quad, new_college.bt", "KITTI drive", "handheld campus", "warehouse"):
        case, errors_m, waits = load(name), [], []
        for first in np.linspace(0, len(case.scans) - 3, 10).astype(int):
            x, y, _, _, _, yaw = xyz_rpy_from_pose(case.truth[first])
            way, turn = rng.uniform(0, 2 * np.pi), rng.choice([-1, 1]) * np.radians(30)
            guess = pose_from_xyz_rpy(
                [x + 2 * np.cos(way), y + 2 * np.sin(way), 0, 0, 0, yaw + turn]
            )
            run = localize(case.part(first, 10), guess)
            errors_m.append(run.error_m[0])
            right = run.tracking[-1] and not run.wrong.any()
            waits.append(run.tracking.argmax() + 1 if right else np.inf)
        text = f"10 times: within {max(errors_m):.2f} m on the first scan, tracking by scan "
        text += f"{np.median(waits):.0f} (median) and {max(waits):.0f} (worst)"
        report(label(name), text, max(waits) <= 10)


def kidnapping():
    """Carried elsewhere after 20 scans, with no sign in stamps or odometry."""
    rng = np.random.default_rng(0)
    for name in available("KITTI drive", "handheld campus", "warehouse"):
        case, wrong, back = load(name), [], []
        while len(back) < 20:
            here, there = rng.integers(len(case.scans) - 55, size=2)
            if np.linalg.norm(case.truth[here + 20, :3, 3] - case.truth[there, :3, 3]) < 3:
                continue
            run = localize(_spliced(case, here, there), case.truth[here])
            right = (run.tracking & ~run.wrong)[20:]
            wrong.append(run.wrong.sum())
            back.append(right.argmax() + 1 if right[-1] else np.inf)
        text = f"20 times: at most {max(wrong)} scans wrong, back within {max(back):.0f} scans"
        report(label(name), text, max(wrong) <= 1 and max(back) <= 3)


def _spliced(case, here, there):
    before, after = case.part(here, 20), case.part(there, 35)
    joint_s = case.scans[here + 20].stamp_s
    shift_s = joint_s - after.scans[0].stamp_s
    odometry = [sample for sample in case.odometry if sample[0] < joint_s - 1e-3]
    if odometry:
        T_joint = case.odometry[len(odometry)][1]
        rest = [(s + shift_s, T) for s, T in after.odometry if s + shift_s >= joint_s - 1e-3]
        odometry += [(s, T_joint @ invert(rest[0][1]) @ T) for s, T in rest]
    scans = before.scans + [replace(s, stamp_s=s.stamp_s + shift_s) for s in after.scans]
    truth = np.concatenate([before.truth, after.truth])
    return replace(case, scans=scans, odometry=odometry, truth=truth)


def wrong_maps():
    """Real scans on real maps of other places, with no pose and from one in the map's middle."""
    others = [
        ("Quad, map.pcd", cases.KITTI / "map.pcd"),
        ("KITTI drive", cases.QUAD / "new_college.bt"),
        ("KITTI drive", cases.DATA / "formats" / "fr_campus.bt"),
    ]
    for name, path in others if cases.DATA.is_dir() else []:
        case = replace(load(name), point_map=load_map(path))
        middle = pose_from_xyz_rpy([*case.point_map.origin_m, 0, 0, 0])
        runs = [localize(case, start) for start in (None, middle)]
        tracked = sum(run.tracking.sum() for run in runs)
        share = runs[0].seconds.sum() / (case.scans[-1].stamp_s - case.scans[0].stamp_s)
        text = f"{tracked} of {2 * len(case.scans)} scans tracking, in {share:.2f} of real time"
        report(
            f"{name.split(',')[0]} on {path.parent.name}/{path.name}",
            text,
            not tracked and share < 1,
        )


if __name__ == "__main__":
    finding = (single_scans, global_starts, rough_poses, kidnapping, wrong_maps)
    cases.run_sections(__doc__, tracking, *finding)
