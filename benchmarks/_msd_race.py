"""One side of the race on blurred noisy tracks. It prints the estimates of H and the CPU times.

Usage: python _msd_race.py fracjax|bayesmsd FILE.npy, with data sets of shape (tracks, frames).
"""

import json
import sys
import time
from collections.abc import Callable

import numpy as np

Fitter = Callable[[np.ndarray], tuple[float, float | None]]


def fracjax() -> Fitter:
    import fracjax as fj

    fit, model = fj.fit, fj.models.fbm

    def estimate(tracks: np.ndarray) -> tuple[float, float]:
        how = {"exposure": 1.0, "measurement_noise": True, "fixed": {"velocity": 0.0}}
        found = fit(model(), list(tracks), dt=1.0, **how)
        return float(found.params["hurst"]), float(found.stderr["hurst"])

    return estimate


def bayesmsd() -> Fitter:
    from bayesmsd.lib import NPFit

    def estimate(tracks: np.ndarray) -> tuple[float, None]:
        found = NPFit(list(tracks), motion_blur_f=1.0).run(verbosity=0)
        return float(found["params"]["α (dim 0)"]) / 2, None

    return estimate


def main() -> None:
    try:
        estimate = {"fracjax": fracjax, "bayesmsd": bayesmsd}[sys.argv[1]]()
    except ModuleNotFoundError as error:
        print(json.dumps({"missing": error.name}))
        return
    rows = []
    for tracks in np.load(sys.argv[2]):
        start = time.process_time()
        rows.append([*estimate(tracks), time.process_time() - start])
    print(json.dumps(dict(zip(["hurst", "stderr", "times"], zip(*rows, strict=True), strict=True))))


if __name__ == "__main__":
    main()
