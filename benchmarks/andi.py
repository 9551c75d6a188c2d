"""The error of α = 2H on noisy fBm tracks, made as in the first task of the AnDi challenge.

The tracks have α from 0.05 to 1.95, 10 to 999 points, and errors of 0.1, 0.5 or 1 times a step.
Without `andi-datasets` the paths come from `fgn`. A quick run takes a few short tracks.
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import _andi_tracks
import _common
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float, Int
from matplotlib.figure import Figure
from scipy import linalg, special

import fracjax as fj

Tracks = Float[np.ndarray, "tracks rows"]
Alphas = Float[np.ndarray, " tracks"]

ALPHAS = np.arange(1, 40) / 20
BINS = [(10, 29), (30, 99), (100, 299), (300, 999), (10, 99), (10, 999)]
PRIOR = {"sigma": dist.LogNormal(0, 1), "noise": dist.HalfNormal(1), "hurst": dist.Uniform(0, 1)}
"""For tracks whose steps have a mean square of 1."""


def clean_paths(alpha: Alphas, length: int, peers: str) -> Tracks:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := Path(folder, "paths.npz"), alpha=alpha, length=length)
        done = subprocess.run([peers, _andi_tracks.__file__, file], check=False)
        if done.returncode != _andi_tracks.MISSING:
            done.check_returncode()
            return np.load(file)["paths"]
    print("Left out andi-datasets: no such module, so the paths come from fgn. See --peers.")
    steps = np.array([fj.fgn(key, length - 1, own / 2) for key, own in enumerate(alpha)], float)
    return np.pad(steps / steps.std(axis=1, keepdims=True), [(0, 0), (1, 0)]).cumsum(axis=1)


def measured(paths: Tracks, longest: int) -> tuple[Tracks, Int[np.ndarray, " tracks"]]:
    """With errors, cut short by NaN, and in the unit of `PRIOR`."""
    random = np.random.default_rng(0)
    errors = random.choice([0.1, 0.5, 1.0], (len(paths), 1)) * random.standard_normal(paths.shape)
    lengths = random.integers(10, longest + 1, len(paths))
    tracks = np.where(np.arange(longest) < lengths[:, None], (paths + errors)[:, :longest], np.nan)
    return tracks / np.sqrt(np.nanmean(np.diff(tracks) ** 2, axis=1, keepdims=True)), lengths


def dense_medians(tracks: Tracks, lengths: np.ndarray) -> Alphas:
    """By quadrature over H, s and φ, where sigma = s cos φ and noise = s sin φ.

    One Cholesky factor serves all lengths, since its leading rows are those of a shorter track.
    """
    steps, counts = np.nan_to_num(np.diff(tracks)).T, lengths - 1
    lags, edges = np.arange(len(steps)), np.linspace(0, 1, 51)
    real, differenced = lags[:, None] < counts, 2.0 * (lags == 0) - (lags == 1)
    around = np.exp(np.linspace(-7, 7, 29)[:, None] / np.sqrt(2 * counts))

    def log_density(hurst: float, angle: float) -> Alphas:
        own = np.diff(abs(np.arange(-1.0, len(lags) + 1)) ** (2 * hurst), 2) / 2
        first = np.cos(angle) ** 2 * own + np.sin(angle) ** 2 * differenced
        factor = linalg.cholesky(linalg.toeplitz(first), lower=True, check_finite=False)
        white = linalg.solve_triangular(factor, steps, lower=True, check_finite=False)
        squares = np.sum(white**2, axis=0, where=real)
        s = np.sqrt(squares / counts) * around
        sigma, noise = s * np.cos(angle), s * np.sin(angle)
        prior = 2 * np.log(s) - np.log(sigma) - np.log(sigma) ** 2 / 2 - noise**2 / 2
        logs = prior - squares / s**2 / 2 - counts * np.log(s)
        return special.logsumexp(logs, axis=0) - np.cumsum(np.log(np.diag(factor)))[counts - 1]

    angles = (np.arange(48) + 0.5) * np.pi / 96
    logs = [[log_density(hurst, angle) for angle in angles] for hurst in edges[1:] - 0.01]
    below = special.softmax(special.logsumexp(logs, axis=1), axis=0).cumsum(axis=0)
    return 2 * np.array([np.interp(0.5, [0, *own], edges) for own in below.T])


def displacement_slope(track: Float[np.ndarray, " rows"]) -> float:
    """Of the time-averaged mean squared displacement on logarithmic axes, over up to 10 lags."""
    lags = np.arange(1, min(10, len(track) // 2) + 1)
    squares = [np.mean((track[lag:] - track[:-lag]) ** 2) for lag in lags]
    return float(np.clip(np.polyfit(np.log(lags), np.log(squares), 1)[0], 0, 2))


def main() -> None:
    flags = _common.parser(__doc__)
    flags.add_argument("--peers", default=sys.executable, help="the Python that has andi-datasets")
    args = flags.parse_args()
    alpha = ALPHAS[1::2] if args.quick else np.repeat(ALPHAS, 20)
    tracks, lengths = measured(clean_paths(alpha, 1000, args.peers), 60 if args.quick else 999)
    with warnings.catch_warnings(action="ignore"):
        how = {"dt": 1.0, "measurement_noise": True, "fixed": {"velocity": 0.0}}
        fits = fj.fit_batch(fj.models.fbm(), tracks, **how)
    given, default = fits.posterior(PRIOR), fits.posterior()
    estimates = {
        "dense": dense_medians(tracks, lengths),
        "posterior": 2 * given.median["hurst"],
        "default priors": 2 * default.median["hurst"],
        "max. likelihood": 2 * fits.params["hurst"],
        "MSD slope": np.array([displacement_slope(y[~np.isnan(y)]) for y in tracks]),
    }
    rows, checks = [], {"every posterior converged": (given.converged & default.converged).all()}
    for low, high in BINS:
        if (own := (low <= lengths) & (lengths <= high)).any():
            errors = {name: abs(found - alpha)[own].mean() for name, found in estimates.items()}
            rows.append({"points": f"{low} to {high}", "tracks": own.sum(), **errors})
            near = abs(errors["posterior"] / errors["dense"] - 1) < 0.05
            checks[f"{low} to {high} points: within 5% of the dense posterior's error"] = near
    _common.table("Mean absolute error of α", rows)
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes, shown = figure.subplots(), rows[:-2]
    for name in estimates:
        axes.plot([row["points"] for row in shown], [row[name] for row in shown], "o-", label=name)
    axes.set(xlabel="points in a track", ylabel="mean absolute error of α")
    axes.legend()
    _common.save(figure, args.figures, "andi")
    _common.finish(checks)


if __name__ == "__main__":
    main()
