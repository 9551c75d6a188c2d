"""One timed case in a process of its own: `python _timed.py CASE DATA.npy SECONDS`.

It prints a line of JSON. Each case imports what it needs, so that the peers can run in an
environment without JAX, and the first call of fracjax is as cold as a user's.
"""

import contextlib
import io
import json
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]
Call = Callable[[int], Any]
"""From the number of the repetition to the number that the work is done for."""

DT = 0.1
PAPER = {"rate": 0.5, "mean": 0.0, "sigma": 1.0, "hurst": 0.6}


def score(values: Values) -> Call:
    import fracjax as fj

    def call(key: int) -> float:
        y = values[key % len(values)]
        found = fj.score(fj.models.ou(), PAPER, y, dt=1.0, method="malliavin", key=key)
        return found.value["rate"]

    return call


def numpy_score(values: Values) -> Call:
    import _numpy_score

    def call(key: int) -> float:
        y = values[key % len(values)]
        return _numpy_score.score(np.random.default_rng(key), PAPER["rate"], y)

    return call


def _fit(name: str | None, values: Values, dt: float) -> Call:
    import fracjax as fj

    model = getattr(fj.models, name)() if name else plane()

    def call(_: int) -> float:
        result = fj.fit(model, values, dt=dt)
        return result.params["hurst"] if result.converged else np.nan

    return call


def fit_ou(values: Values) -> Call:
    return _fit("ou", values, DT)


def fit_double_well(values: Values) -> Call:
    return _fit("double_well", values, 0.4)


def fit_plane(values: Values) -> Call:
    return _fit(None, values, DT)


def plane() -> Any:
    """A nonlinear model in two dimensions: a noisy rotation with a limit cycle."""
    import jax.numpy as jnp

    import fracjax as fj

    return fj.Model(
        lambda t, y, p: (p["a"] - jnp.sum(y**2)) * y + p["turn"] * jnp.stack([-y[1], y[0]]),
        lambda t, y, p: p["sigma"],
        {"a": 1.0, "turn": 1.0, "sigma": fj.positive(1.0)},
        dim=2,
    )


def pymle(values: Values) -> Call:
    from pymle.core.TransitionDensity import ExactDensity
    from pymle.fit.AnalyticalMLE import AnalyticalMLE
    from pymle.models import OrnsteinUhlenbeck

    def call(_: int) -> float:
        bounds = [(0.01, 10.0), (-4.0, 4.0), (0.01, 4.0)]
        estimator = AnalyticalMLE(values, bounds, DT, density=ExactDensity(OrnsteinUhlenbeck()))
        return estimator.estimate_params(np.array([1.0, 0.1, 0.4])).params[0]

    return call


def whittle(values: Values) -> Call:
    import fracjax as fj

    return lambda _: fj.estimate_hurst(values, method="whittle", kind="increments").value


def whittlehurst(values: Values) -> Call:
    import whittlehurst

    return lambda _: whittlehurst.whittle(values)


def fgn(_: Values) -> Call:
    import jax

    import fracjax as fj

    jax.config.update("jax_enable_x64", True)
    return lambda key: np.asarray(fj.fgn(key, 512, 0.7, n_paths=4096))[0, 0]


def stochastic_rs(_: Values) -> Call:
    import stochastic_rs

    return lambda _: stochastic_rs.PyFgn(0.7, 512, 1.0).sample_par(4096)[0][0]


def stochastic(_: Values) -> Call:
    from stochastic.processes.noise import FractionalGaussianNoise

    noise = FractionalGaussianNoise(0.7)
    return lambda _: np.array([noise.sample(512) for _ in range(4096)])[0, 0]


def batch(values: Values) -> Call:
    import fracjax as fj

    return lambda _: fj.fit_batch(fj.models.ou(), values, dt=DT).params["hurst"].mean()


def loop(values: Values) -> Call:
    import fracjax as fj

    return lambda _: np.mean([fj.fit(fj.models.ou(), y, dt=DT).params["hurst"] for y in values])


def measure(call: Call, seconds: float) -> dict[str, Any]:
    """Time a first call, then repeat for `seconds`: at least once, and at most 200 times."""
    results, times = [], []
    while len(times) < 2 or (sum(times[1:]) < seconds and len(times) <= 200):
        start = time.perf_counter()
        results.append(float(call(len(times))))
        times.append(time.perf_counter() - start)
    device = sys.modules["jax"].devices()[0].device_kind if "jax" in sys.modules else "cpu"
    found = {"cold": times[0], "warm": np.median(times[1:]), "GB": peak_gb()}
    return {**found, "device": device, "results": results}


def peak_gb() -> float:
    """The most memory that this process has held. On Linux, rusage would count its parent's."""
    with contextlib.suppress(OSError), open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024e-9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1e-9


if __name__ == "__main__":
    name, data, seconds = sys.argv[1:]
    try:
        prepared = globals()[name](np.load(data))
    except ModuleNotFoundError as error:
        print(json.dumps({"missing": error.name}))
    else:
        with contextlib.redirect_stdout(io.StringIO()):
            found = measure(prepared, float(seconds))
        print(json.dumps(found))
