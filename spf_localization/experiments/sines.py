"""The paper's test of dimension: the amplitudes and phase shifts of 2 to 10 sine waves."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from spf_localization.experiments.plots import FilterSpec, panels
from spf_localization.experiments.results import Results, Row, Table
from spf_localization.experiments.toy import QUICK_OPTIONS, Problem, least_squares
from spf_localization.stein import Evaluation, Options

_LARGE_PF = FilterSpec("pf", 10_000)
_FILTERS = [*map(FilterSpec, ("spf", "svn", "svgd", "pf")), _LARGE_PF]
# RMSE by dimension.
_PAPER = {
    FilterSpec("spf"): {4: 0.82, 8: 1.04, 12: 1.39, 16: 1.14, 20: 1.14},
    FilterSpec("pf"): {4: 105.05, 8: 265.63, 12: 319.71, 16: 366.62, 20: 407.12},
    _LARGE_PF: {4: 8.29, 8: 27.03, 12: 63.08, 16: 89.65, 20: 123.89},
}
_STEP_S = 0.1
_NOISE_SD = 1.0


@dataclass(frozen=True, eq=False)
class Waves:
    """Waves A sin(k (t + shift)) with known k. A state is every A, then every shift."""

    rates_rad_s: np.ndarray
    problem: Problem

    def values(self, track: np.ndarray) -> np.ndarray:
        """The (steps, waves) values that one state per step gives."""
        return _values(self.rates_rad_s, track)

    def value_rmse(self, track: np.ndarray) -> float:
        """The RMSE against the noise-free values, over all waves and steps."""
        return float(np.sqrt(np.mean((self.values(track) - self.values(self.problem.truth)) ** 2)))

    def amplitude_rmse(self, track: np.ndarray) -> float:
        """The amplitudes' RMSE in the second half. Unsigned: half a period's shift flips them."""
        errors = (np.abs(track) - np.abs(self.problem.truth))[len(track) // 2 :]
        return float(np.sqrt(np.mean(errors[:, : len(self.rates_rad_s)] ** 2)))


def draw_waves(dimension: int, seed: int, quick: bool) -> Waves:
    """Waves that start from the filters' own prior and drift by their own noise."""
    rng = np.random.default_rng([seed, dimension])
    count = dimension // 2
    rates_rad_s = rng.uniform(1, 3, count)
    mean = np.repeat([200.0, 0], count)
    start_sd = np.r_[np.full(count, 50.0), 0.5 / rates_rad_s]
    drift_sd = np.r_[np.full(count, 1.0), 0.005 / rates_rad_s]
    drift = np.cumsum(drift_sd * rng.normal(size=(12 if quick else 60, dimension)), axis=0)
    truth = mean + start_sd * rng.normal(size=dimension) + drift - drift[0]
    readings = _values(rates_rad_s, truth) + rng.normal(0, _NOISE_SD, (len(truth), count))
    likelihoods = [
        partial(_likelihood, rates_rad_s, n * _STEP_S, z) for n, z in enumerate(readings)
    ]
    prior, noise = np.diag(start_sd**2), np.diag(drift_sd**2)
    problem = Problem(truth, likelihoods, mean, prior, np.copy, noise, seed)
    return Waves(rates_rad_s, problem)


def run(seeds: range, quick: bool) -> Results:
    """Run every method on the same waves, one set per dimension and seed."""
    rows: list[Row] = []
    rmse: dict[FilterSpec, dict[int, float]] = {spec: {} for spec in _FILTERS}
    options = QUICK_OPTIONS if quick else Options()
    examples = {}
    for dimension in (4,) if quick else (4, 8, 12, 16, 20):
        sets = [draw_waves(dimension, seed, quick) for seed in seeds]
        for spec in _FILTERS:
            tracks = [waves.problem.track(spec, options)[0] for waves in sets]
            errors = list(map(Waves.value_rmse, sets, tracks))
            rmse[spec][dimension] = float(np.mean(errors))
            examples[spec] = tracks[0]
            rows.append(
                {
                    "dimensions": dimension,
                    **spec.columns,
                    "RMSE": rmse[spec][dimension],
                    "sd over runs": float(np.std(errors)),
                    "paper RMSE": _PAPER.get(spec, {}).get(dimension),
                    "amplitude RMSE": float(np.mean(list(map(Waves.amplitude_rmse, sets, tracks)))),
                }
            )
    caption = (
        f"RMSE of the waves' values, each read with noise of {_NOISE_SD:g}, and of their "
        "amplitudes over the second half. The paper's waves are not given: compare trends."
    )
    figure = _figure(rmse, sets[0], examples)
    return Results({"errors": Table(rows, caption)}, {"overview": figure})


def _values(rates_rad_s: np.ndarray, track: np.ndarray) -> np.ndarray:
    amplitudes, shifts_s = np.hsplit(track, 2)
    return amplitudes * np.sin(rates_rad_s * (_STEP_S * np.arange(len(track))[:, None] + shifts_s))


def _likelihood(
    rates_rad_s: np.ndarray, time_s: float, values: np.ndarray, states: np.ndarray
) -> Evaluation:
    amplitudes, shifts_s = np.hsplit(states, 2)
    angles_rad = rates_rad_s * (time_s + shifts_s)
    wave = np.arange(len(values))
    sines = np.sin(angles_rad)
    jacobians = np.zeros((len(states), len(wave), 2 * len(wave)))
    jacobians[:, wave, wave] = sines / _NOISE_SD
    jacobians[:, wave, len(wave) + wave] = amplitudes * rates_rad_s * np.cos(angles_rad) / _NOISE_SD
    return least_squares((amplitudes * sines - values) / _NOISE_SD, jacobians)


def _figure(
    rmse: dict[FilterSpec, dict[int, float]], waves: Waves, tracks: dict[FilterSpec, np.ndarray]
) -> Figure:
    figure, (trend, example) = panels(1, 2, height_in=3.8)
    times_s = _STEP_S * np.arange(len(waves.problem.truth))
    for spec, errors in rmse.items():
        trend.semilogy(list(errors), list(errors.values()), "o-", **spec.style)
        if paper := _PAPER.get(spec):
            trend.plot(list(paper), list(paper.values()), "--", color=spec.style["color"])
        example.plot(times_s, waves.values(tracks[spec])[:, 0], **spec.style)
    example.plot(times_s, waves.values(waves.problem.truth)[:, 0], "k:", label="truth", zorder=4)
    trend.set(title="Measured; the paper's dashed", xlabel="dimensions", ylabel="RMSE")
    trend.set_xticks(list(_PAPER[_LARGE_PF]))
    example.set(title=f"One of {len(waves.rates_rad_s)} waves", xlabel="time (s)", ylabel="value")
    example.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return figure
