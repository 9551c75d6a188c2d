"""How often intervals hold the truth, and how often tests reject a true hypothesis.

All data are simulated with NumPy. A quick run has only a few contrasts, and allows each rate
three of its standard errors.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import _common
import numpy as np
from jaxtyping import Float
from scipy import linalg, signal

import fracjax as fj

FBM, STILL = fj.models.fbm(), {"velocity": 0.0}
HALF, NO_NOISE = {"hurst": 0.5}, {"noise": 0.0}
TRACKS, FRAMES = 150, 8


class Rate(NamedTuple):
    """The outcomes of one study, and the percentages between which their rate should lie."""

    of: str
    outcomes: np.ndarray
    least: float = 0.0
    most: float = 100.0


def volatile_walks(count: int, steps: int) -> Float[np.ndarray, "count rows"]:
    """Uncorrelated steps whose log-volatility is AR(1), with coefficient 0.97 and deviation 0.6."""
    shocks, signs = np.random.default_rng(0).standard_normal((2, count, steps + 501))
    level = signal.lfilter([0.6 * np.sqrt(1 - 0.97**2)], [1.0, -0.97], shocks)
    return (np.exp(level - 0.6**2) * signs)[:, 500:].cumsum(axis=1)


def robust(count: int) -> Iterator[Rate]:
    """Walks of 1000 steps under lasting volatility."""
    walks = volatile_walks(count, 1000)
    for kind, least in (("model", 0.0), ("robust", 91.0)):
        batch = fj.fit_batch(FBM, walks, dt=1.0, cov_type=kind)
        for name, truth, bar in (("hurst", 0.5, least), ("sigma", 1.0, 0.0)):
            low, high = batch.conf_int()[name]
            yield Rate(f"{kind} interval holds {name}", (low < truth) & (truth < high), bar)
    rejects = [fit.p_value({"hurst": 0.5}) < 0.05 for fit in batch]
    yield Rate("robust test rejects H = 1/2", np.array(rejects), 0.0, 9.0)


def rejections(
    model: fj.Model, paths: np.ndarray, hypothesis: dict[str, float], **how: object
) -> np.ndarray:
    """Whether the test of this hypothesis rejects it at 5%, for each data set."""
    batch = fj.fit_batch(model, paths, dt=1.0, measurement_noise="noise" in hypothesis, **how)
    return np.array([fit.p_value(hypothesis) < 0.05 for fit in batch])


def fractional_noise(seed: int, hurst: float, *shape: int) -> np.ndarray:
    """Fractional Gaussian noise along the last axis, from the Cholesky factor of its covariance."""
    lags = np.arange(shape[-1])
    powers = abs(lags + np.array([[-1], [0], [1]])) ** (2 * hurst)
    factor = np.linalg.cholesky(linalg.toeplitz([0.5, -1.0, 0.5] @ powers))
    return np.random.default_rng(seed).standard_normal(shape) @ factor.T


def p_values(count: int) -> Iterator[Rate]:
    """Random walks, fitted with a free sigma and H.

    There are four times as many short ones, since the rate of 1000 has an error of 0.7%.
    """
    for steps, fixed in ((200, STILL), (200, {}), (1000, STILL), (1000, {})):
        sets = 4 * count if steps < 1000 else count
        walks = fractional_noise(51, 0.5, sets, steps + 1).cumsum(axis=1)
        case = f"{steps} steps, velocity {'fixed' if fixed else 'free'}"
        for name, hypothesis in (("H = 1/2", HALF), ("no noise", NO_NOISE)):
            rejects = rejections(FBM, walks, hypothesis, fixed=fixed)
            yield Rate(f"test rejects {name}, {case}", rejects, 3.0, 7.0)


def other_p_values(count: int) -> Iterator[Rate]:
    """Other true hypotheses, each on 200 steps with every parameter free."""
    for hurst in (0.3, 0.7):
        paths = fractional_noise(52, hurst, count, 201).cumsum(axis=1)
        yield Rate(f"no noise, H = {hurst}", rejections(FBM, paths, NO_NOISE), 3.0, 7.0)
    walks = fractional_noise(53, 0.5, count, 201).cumsum(axis=1)
    yield Rate("no velocity", rejections(FBM, walks, STILL))
    yield Rate("no noise, robust", rejections(FBM, walks, NO_NOISE, cov_type="robust"), 0.0, 7.0)
    pooled = fractional_noise(54, 0.5, count, 10, 21).cumsum(axis=2)
    fits = (fj.fit(FBM, list(paths), dt=1.0, measurement_noise=True) for paths in pooled)
    rejects = np.array([fit.p_value(NO_NOISE) < 0.05 for fit in fits])
    yield Rate("no noise, ten paths of 20 steps", rejects, 0.0, 7.0)
    shocks = fractional_noise(55, 0.5, count, 201)
    reverting = signal.lfilter([1.0], [1.0, -np.exp(-0.1)], shocks)
    for name, hypothesis in (("H = 1/2", HALF), ("no noise", NO_NOISE)):
        yield Rate(f"{name}, ou()", rejections(fj.models.ou(), reverting, hypothesis), 0.0, 7.0)


def derived(count: int) -> Iterator[Rate]:
    """Stationary Ornstein-Uhlenbeck paths of 500 points, which span 20 half-lives."""
    rate = np.log(2) / 25
    shocks = np.random.default_rng(1).standard_normal((count, 1000))
    paths = signal.lfilter([np.sqrt(1 - np.exp(-2 * rate))], [1.0, -np.exp(-rate)], shocks)[:, 500:]
    batch = fj.fit_batch(fj.models.ou(), paths, dt=1.0, start="stationary", fixed={"hurst": 0.5})

    def function(p: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {"half-life": np.log(2) / p["rate"], "variance": p["sigma"] ** 2 / (2 * p["rate"])}

    tables = [fit.derived(function) for fit in batch]
    for name, truth in (("half-life", 25.0), ("variance", 1.0)):
        value, stderr, lower, upper, _ = np.array([table.loc[name] for table in tables]).T
        yield Rate(f"interval holds the {name}", (lower < truth) & (truth < upper), 91.0, 98.0)
        yield Rate(f"± 1.96 errors hold the {name}", abs(value - truth) < 1.96 * stderr)


def contrasts(count: int) -> Iterator[Rate]:
    """Arms of 150 Brownian tracks of 8 frames. D differs by 25% between cells of unequal size."""
    random = np.random.default_rng(2)

    def arm(cells: int, by_cell: bool) -> fj.Fit:
        shares = random.dirichlet(np.full(cells, 5.0))
        cell = np.repeat(range(cells), 2 + random.multinomial(TRACKS - 2 * cells, shares))
        sigma = np.exp(0.25 * random.standard_normal(cells) / 2)[cell, None]
        tracks = (sigma * random.standard_normal((TRACKS, FRAMES))).cumsum(axis=1)
        return fj.fit(FBM, list(tracks), dt=1.0, fixed=STILL, clusters=cell if by_cell else None)

    def rejects(cells: int, by_cell: bool) -> bool:
        table = fj.contrast(arm(cells, by_cell), arm(cells, by_cell), lambda p: p["sigma"] ** 2 / 2)
        return table["p_value"].item() < 0.05

    for cells, by_cell in ((5, True), (3, True), (5, False)):
        outcomes = np.array(
            [rejects(cells, by_cell) for _ in range(count // (1 if by_cell else 4))]
        )
        name = f"contrast rejects, {cells} cells, {'with' if by_cell else 'without'} clusters"
        yield Rate(name, outcomes, 0.0, 7.0 if by_cell else 100.0)


STUDIES: dict[str, tuple[Callable[[int], Iterator[Rate]], int]] = {
    "robust": (robust, 400),
    "p_values": (p_values, 1000),
    "other_p_values": (other_p_values, 1000),
    "derived": (derived, 400),
    "contrasts": (contrasts, 400),
}
"""Each with its number of data sets."""


def main() -> None:
    flags = _common.parser(__doc__)
    flags.add_argument("--only", choices=STUDIES, nargs="+", help="run these studies alone")
    flags.add_argument("--sets", type=int, help="the number of data sets in each study")
    args, checks = flags.parse_args(), {}
    warnings.simplefilter("ignore", fj.ConvergenceWarning)
    warnings.simplefilter("ignore", fj.DataWarning)
    for name in args.only or (["contrasts"] if args.quick else STUDIES):
        study, count = STUDIES[name]
        count, rows = args.sets or (16 if args.quick else count), []
        slack = 300 * np.sqrt(0.05 * 0.95 / count) * args.quick
        for of, outcomes, least, most in study(count):
            rate = 100 * outcomes.mean()
            error = np.sqrt(rate * (100 - rate) / len(outcomes))
            rows.append({"of": of, "%": rate, "error": error, "data sets": len(outcomes)})
            if (least, most) != (0.0, 100.0):
                checks[f"{of}: {least:g} to {most:g}%"] = least - slack <= rate <= most + slack
        _common.table(name, rows)
    _common.finish(checks)


if __name__ == "__main__":
    main()
