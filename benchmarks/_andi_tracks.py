"""Paths of fBm from the AnDi challenge's generator, with steps of unit standard deviation.

Usage: python _andi_tracks.py FILE.npz, which holds `alpha` and `length` and receives `paths`.
"""

import sys

import numpy as np

MISSING = 3
"""The exit status if the generator is not installed."""


def main() -> None:
    try:
        from andi_datasets.models_theory import models_theory
        from andi_datasets.utils_trajectories import normalize
    except ModuleNotFoundError:
        sys.exit(MISSING)
    wanted = dict(np.load(sys.argv[1]))
    # The generator draws from the global stream of `stochastic`.
    from stochastic import random

    random.seed(0)
    paths = [models_theory().fbm(int(wanted["length"]), alpha) for alpha in wanted["alpha"]]
    np.savez(sys.argv[1], paths=normalize(np.array(paths)))


if __name__ == "__main__":
    main()
