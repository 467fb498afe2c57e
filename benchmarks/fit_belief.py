"""Fits the belief's evidence model on simulated sites. No real data plays a part.

python benchmarks/fit_belief.py [SAMPLES.pickle]      the file keeps the searches for another fit

A sample is one search of a view, in the site's own map, fresh or aged, or in another site's. The
fit minimizes the log loss of the probability that the model gives to the best place.
"""

import pickle
import sys
from dataclasses import asdict, replace
from pathlib import Path

import cases
import numpy as np
from scipy.optimize import minimize

from spf_localization import Config, PointMap
from spf_localization.geometry import local
from spf_localization.localization.front_end import FrontEnd
from spf_localization.localization.scoring.evidence import MODEL, EvidenceModel
from spf_localization.localization.scoring.view import View
from spf_localization.localization.search.job import Search
from spf_localization.localization.update.map_surfaces import MapSurfaces
from spf_localization.localization.update.ridges import on_ridge
from spf_localization.simulation.random_sites import aged, random_run

FIT_SEEDS = range(30)
SEARCHES_PER_MAP = 9


def sample(run, point_map, own_map, rng):
    """One search's comparison, and which of its tracked places are right."""
    run = replace(run, seconds=rng.choice([0.1, 0.3, 1.5]), route_start_s=rng.uniform(0, 40))
    keeps = cases.wedge(rng.choice([360, 360, 120, 70, 70, 30]))
    front_end, view = FrontEnd(Config()), View()
    for reading in run.odometry:
        front_end.add_odometry(*reading)
    for index in range(len(run.stamps_s)):
        motion = front_end._advance([(cases.crop(run.scan(index), keeps), run.T_base_sensor)])
        view = view.advanced(motion, continuous=True)[0]
    if not motion.thinned.usable:
        return None
    search = Search(MapSurfaces(point_map, Config()), motion, view, rng)
    tracks = [place.track for place in search.run(motion, np.inf).newcomers]
    truth = run.T_map_base(motion.stamp_s)
    truth[:3, 3] -= point_map.origin_m

    def is_right(track):
        error = np.linalg.norm(local(truth, track.T_local_base).reshape(2, 3), axis=1)
        return (error < (1, 0.2)).all() or on_ridge(track, truth[None])[0]

    return search.comparison, np.array([own_map and is_right(track) for track in tracks])


def collect():
    samples, rng = [], np.random.default_rng(0)
    for seed in FIT_SEEDS:
        run = random_run(seed)
        points = run.site.survey(0.15)
        fresh, old = PointMap.from_points(points), PointMap.from_points(aged(points, seed))
        maps = [(run, fresh), (run, old)]
        if seed // 5 % 2:
            # Of another kind: two sites of one kind are near copies, which nothing tells apart.
            maps.append((random_run(1001 + seed + seed % 3), (fresh, old)[seed // 10 % 2]))
        for scans, point_map in maps:
            samples += [
                sample(scans, point_map, scans is run, rng) for _ in range(SEARCHES_PER_MAP)
            ]
        print(f"site {seed}: {len(samples)} searches", flush=True)
    return list(filter(None, samples))


def log_probabilities(model, comparison):
    """Of each tracked place, and last of somewhere else."""
    scores = model.scores(comparison.tracked)
    weights = np.append(scores - scores.max(), model.judge(comparison).elsewhere_evidence)
    return weights - np.logaddexp.reduce(weights)


def loss(model, samples):
    """The mean log loss of the probability that the best place is given."""
    total = 0.0
    for comparison, right in samples:
        each = log_probabilities(model, comparison)
        best = each[:-1].argmax()
        others = np.logaddexp.reduce(np.delete(each, best))
        total -= each[best] if right[best] else others
    return total / len(samples)


def fit(samples):
    names, start = list(asdict(MODEL)), np.log(list(asdict(MODEL).values()))

    def model_of(logs):
        return EvidenceModel(**dict(zip(names, np.exp(logs).round(4).tolist(), strict=True)))

    def objective(logs):
        # A weak pull keeps constants that the samples barely determine where they are.
        return loss(model_of(logs), samples) + np.sum((logs - start) ** 2) / len(samples)

    options = {"eps": 0.02, "maxiter": 25}
    return model_of(minimize(objective, start, method="L-BFGS-B", options=options).x)


if __name__ == "__main__":
    kept = Path(sys.argv[1]) if sys.argv[1:] else None
    samples = pickle.loads(kept.read_bytes()) if kept and kept.exists() else collect()
    if kept:
        kept.write_bytes(pickle.dumps(samples))
    fitted = fit(samples)
    print(f"{len(samples)} searches\nloss {loss(MODEL, samples):.3f} with {MODEL}")
    print(f"loss {loss(fitted, samples):.3f} with {fitted}")
