"""Paths that differ, simulated without fracjax. The noise is always Brownian."""

import numpy as np
import pandas as pd

FRAME, NOISE = 0.00748, 0.035
"""Of the tracks: seconds between frames, all of them exposed, and µm of localisation error."""


def growth(random: np.random.Generator, spread: float) -> list[np.ndarray]:
    """30 curves of 40 rows, 0.25 apart: dY = 0.5 (asymptote − Y) dt + 0.3 dB from Y = 1."""
    asymptotes, decay = random.normal(10, 1.5 * spread, 30), np.exp(-0.5 * 0.25)
    rows = [np.ones(30)]
    for _ in range(39):
        noise = random.normal(0, 0.3 * np.sqrt(1 - decay**2), 30)
        rows.append(asymptotes + decay * (rows[-1] - asymptotes) + noise)
    return list(np.array(rows).T)


def logistic(random: np.random.Generator, spread: float) -> list[np.ndarray]:
    """30 curves of 60 rows, 0.15 apart: dY = Y (1 − Y / asymptote) dt + 0.03 Y ∘ dB from Y = 1."""
    asymptotes, step = 10 * np.exp(random.normal(0, 0.2 * spread, 30)), 0.15 / 20
    # 1 / Y solves a linear equation, whose one integral is taken by the trapezoid rule.
    logs = np.cumsum(
        np.pad(random.normal(step, 0.03 * step**0.5, (59 * 20, 30)), [(1, 0), (0, 0)]), 0
    )
    growths = np.exp(logs)
    integrals = step * (np.cumsum(growths, axis=0) - (growths + 1) / 2)
    return list((growths / (1 + integrals / asymptotes))[::20].T)


def velocities(random: np.random.Generator, spread: float) -> list[np.ndarray]:
    """100 tracks of 30 frames in a plane, with unit steps and each with its own velocity."""
    steps = random.normal(size=(100, 30, 2)) + random.normal(0, 0.8 * spread, (100, 1, 2))
    return list(steps.cumsum(axis=1))


def traps(random: np.random.Generator, spread: float) -> list[np.ndarray]:
    """200 tracks of 20 frames in equilibrium: dY = 0.5 (centre − Y) dt + 0.05 dB."""
    decay, rows = np.exp(-0.5), [random.normal(0, 0.05, 200)]
    for _ in range(19):
        rows.append(decay * rows[-1] + random.normal(0, 0.05 * np.sqrt(1 - decay**2), 200))
    return list((np.array(rows) + random.normal(0, 20 * spread, 200)).T)


def mixture(
    random: np.random.Generator, count: int, coefficients: list[float], fractions: list[float]
) -> pd.DataFrame:
    """Blurred, noisy tracks in a plane, whose lengths are geometric with a mean of 7 frames."""
    lengths = 1 + random.geometric(1 / 6, count)
    track = np.repeat(np.arange(count), lengths)
    starts = np.cumsum(lengths) - lengths
    own = random.choice(coefficients, count, p=fractions)
    scale = np.sqrt(2 * own * FRAME)[track, None]
    # Over one frame, the mean position is half the step plus an independent twelfth in variance.
    steps, bridges, errors = random.normal(size=(3, len(track), 2))
    ends = np.cumsum(scale * steps, axis=0)
    ends += (random.uniform(0, 20, (count, 2)) - ends[starts])[track]
    seen = ends + scale * (bridges / np.sqrt(12) - steps / 2) + NOISE * errors
    index = pd.MultiIndex.from_arrays(
        [track, np.arange(len(track)) - starts[track]], names=["trajectory", "frame"]
    )
    return pd.DataFrame(seen, index, ["x", "y"])
