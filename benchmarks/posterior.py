"""The calibration of posteriors, and their CPU time beside that of the fits and of NUTS.

The tracks are noisy fBm with parameters from the prior. A quick run checks the ranks of a few.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import _common
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Float
from matplotlib.figure import Figure
from numpyro.diagnostics import effective_sample_size
from scipy import linalg, stats

import fracjax as fj

FBM = fj.models.fbm()
HOW = {"dt": 1.0, "measurement_noise": True, "fixed": {"velocity": 0.0}}
PRIOR = {
    "sigma": dist.LogUniform(0.25, 4.0),
    "hurst": dist.Uniform(0.0, 1.0),
    "noise": dist.Uniform(0.0, 1.0),
}
RACED = 5
"""The tracks on which NUTS runs."""


def from_the_prior(count: int, points: int) -> tuple[Float[np.ndarray, "count points"], np.ndarray]:
    """Tracks by dense Cholesky factors, and their parameters in the order of `PRIOR`."""
    random, tracks = np.random.default_rng(points), []
    truth = np.array([4 ** random.uniform(-1, 1, count), *random.uniform(size=(2, count))])
    for sigma, hurst, noise in truth.T:
        covariance = linalg.toeplitz(np.diff(abs(np.arange(-1.0, points)) ** (2 * hurst), 2) / 2)
        steps = sigma * random.standard_normal(points - 1) @ linalg.cholesky(covariance)
        tracks.append(np.append(0.0, steps.cumsum()) + noise * random.standard_normal(points))
    return np.array(tracks), truth


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """The result and the CPU time of a second call."""
    work()
    start = time.process_time()
    return work(), time.process_time() - start


def calibration(count: int, figure: Figure) -> dict[str, bool]:
    tracks, truth = from_the_prior(count, 20)
    posterior, rows = fj.fit_batch(FBM, tracks, **HOW).posterior(PRIOR), []
    checks = {"every posterior converged": posterior.converged.all()}
    for name, values, axes in zip(PRIOR, truth, figure.subplots(1, 3), strict=True):
        ranks = np.mean(posterior.draws[name] < values[:, None], axis=1)
        low, high = posterior.interval()[name]
        covers = 100 * np.sum((low < values) & (values < high)) / count
        uniform = stats.kstest(ranks, "uniform").pvalue
        rows.append({"of": name, "95% interval covers %": covers, "uniform ranks: p": uniform})
        checks[f"{name}: uniform ranks by Kolmogorov's test at 0.3%"] = uniform > 0.003
        if count >= 1000:
            checks[f"{name}: coverage 93 to 97%"] = 93 <= covers <= 97
        axes.hist(ranks, 20, (0, 1))
        axes.set_xlabel(f"rank of the true {name}")
    _common.table(f"{count} tracks of 20 points", rows)
    return checks


def beside_the_fits() -> dict[str, bool]:
    tracks, _ = from_the_prior(1000, 50)
    fits, fitting = timed(lambda: fj.fit_batch(FBM, tracks, **HOW))
    posterior, sampling = timed(lambda: fits.posterior(PRIOR))
    row = {"fits s": fitting, "posteriors s": sampling, "ratio": sampling / fitting}
    _common.table("1000 tracks of 50 points", [row | {"median ess": np.median(posterior.ess)}])
    return {"the posteriors take at most 30 times their fits": row["ratio"] <= 30}


@jax.jit
def nuts(track: Float[jax.Array, " points"]) -> dict[str, jax.Array]:
    """One program, so that no part of the chain is compiled or dispatched again."""

    def model() -> None:
        params = {name: numpyro.sample(name, law) for name, law in PRIOR.items()}
        numpyro.factor("track", fj.loglik(FBM, params | HOW["fixed"], track, dt=1.0))

    kernel = numpyro.infer.NUTS(model)
    chain = numpyro.infer.MCMC(kernel, num_warmup=300, num_samples=3000, progress_bar=False)
    chain.run(jax.random.key(0))
    return chain.get_samples(group_by_chain=True)


def beside_nuts() -> dict[str, bool]:
    """Our time includes the fit. The chain is credited with the ess of its best parameter."""
    rows, checks = [], {}
    for number, track in enumerate(from_the_prior(1000, 50)[0][:RACED]):
        ours, our_time = timed(lambda y=track: fj.fit(FBM, y, **HOW).posterior(PRIOR))
        chain, its_time = timed(lambda y=track: jax.device_get(nuts(y)))
        its_ess = max(effective_sample_size(draws) for draws in chain.values())
        ratio = (our_time / ours.ess) / (its_time / its_ess)
        row = {"track": number, "s": our_time, "ess": ours.ess, "NUTS s": its_time}
        rows.append(row | {"NUTS ess": its_ess, "ratio for equal ess": ratio})
        apart = (chain["hurst"].mean() - ours.mean["hurst"]) / ours.std["hurst"]
        error = np.sqrt(1 / ours.ess + 1 / effective_sample_size(chain["hurst"]))
        checks[f"track {number}: the mean of H is that of NUTS"] = abs(apart) < 4 * error
        checks[f"track {number}: at most a tenth of the time of NUTS"] = ratio <= 0.1
    _common.table("One track of 50 points", rows)
    return checks


def main() -> None:
    flags, races = _common.parser(__doc__), {"fits": beside_the_fits, "nuts": beside_nuts}
    flags.add_argument("--only", choices=["ranks", *races], action="append", help="run only these")
    args, checks = flags.parse_args(), {}
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # Many maxima lie on a boundary.
    for name in args.only or ["ranks", *([] if args.quick else races)]:
        if name == "ranks":
            figure = Figure(figsize=(9, 3), layout="constrained")
            checks |= calibration(100 if args.quick else 1000, figure)
            _common.save(figure, args.figures, "posterior")
        else:
            checks |= races[name]()
    _common.finish(checks)


if __name__ == "__main__":
    main()
