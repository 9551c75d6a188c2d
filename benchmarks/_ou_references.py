"""What a fit of the fOU process is measured against: the bound and the moment estimator."""

import runpy
from pathlib import Path

import numpy as np
from jaxtyping import Float
from scipy import special

_moments = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "dense.py"))["ou_moments"]


def information(params: dict[str, float], dt: float, n: int) -> Float[np.ndarray, "4 4"]:
    """The Fisher information of n steps from the mean, by dense algebra, in `params` order."""
    times = dt * np.arange(n + 1)

    def law(name: str, change: float) -> tuple[np.ndarray, np.ndarray]:
        return _moments(times, params["mean"], {**params, name: params[name] + change})

    precision = np.linalg.inv(law("mean", 0.0)[1])
    means, spreads = [], []
    for name in params:
        up, down = law(name, 1e-3), law(name, -1e-3)
        means.append((up[0] - down[0]) / 2e-3)
        spreads.append(precision @ (up[1] - down[1]) / 2e-3)
    of_spread = np.array([[np.sum(a * b.T) / 2 for a in spreads] for b in spreads])
    return np.array(means) @ precision @ np.array(means).T + of_spread


def moment_estimates(
    paths: Float[np.ndarray, "sets rows"], dt: float
) -> dict[str, Float[np.ndarray, " sets"]]:
    """H and sigma from second differences at lags 1 and 2, and the rate from the variance."""
    near = np.mean(np.diff(paths, 2) ** 2, axis=1)
    far = np.mean((paths[:, 4:] - 2 * paths[:, 2:-2] + paths[:, :-4]) ** 2, axis=1)
    hurst = np.clip(np.log2(far / near) / 2, 0.02, 0.98)
    variance = near / ((4 - 4**hurst) * dt ** (2 * hurst))
    rate = (variance * hurst * special.gamma(2 * hurst) / paths.var(axis=1)) ** (0.5 / hurst)
    return {"rate": rate, "sigma": np.sqrt(variance), "hurst": hurst}
