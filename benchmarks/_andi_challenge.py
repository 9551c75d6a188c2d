"""Tracks and scores of the second AnDi challenge, by its own package `andi-datasets`.

Usage: python _andi_challenge.py generate EXPERIMENT TRACKS.csv
       python _andi_challenge.py score TRACKS.csv SEGMENTS.csv

The tracks have the columns track, frame, x, y, segment, alpha and K. The predicted segments have
track, end, regime, alpha and K, where `end` is the first row of the next segment.
"""

import contextlib
import json
import sys

import numpy as np
import pandas as pd

MISSING = 3
"""The exit status if the package is not installed."""

FREE, SLOW = {"K": [1, 0.1], "alpha": [1, 0.005]}, {"K": [0.01, 0.001], "alpha": [0.2, 0.001]}
BROAD, NARROW = {"K": [0.1, 0.1], "alpha": [0.7, 0.1]}, {"K": [1, 0.01], "alpha": [1.2, 0.01]}

EXPERIMENTS = {
    1: (
        "multi_state",
        [
            {"K": [0.15, 0.01], "alpha": [1, 0.0001]},
            {"K": [0.33, 0.001], "alpha": [1, 0.01]},
            {"K": [0.95, 0.01], "alpha": [1, 0.01]},
        ],
        {"M": np.array([[0.946, 0.024, 0.03], [0.016, 0.92, 0.064], [0.037, 0.14, 0.823]])},
    ),
    2: (
        "dimerization",
        [{"K": [0.28, 0.001], "alpha": [1, 0.1]}, {"K": [0.0035, 0.0001], "alpha": [1.1, 0.01]}],
        {"r": 0.5, "N": 750, "Pb": 1, "Pu": 0.1},
    ),
    3: ("immobile_traps", [FREE], {"r": 0.4, "Nt": 500, "Pb": 0.7, "Pu": 1 / 60}),
    4: ("confinement", [FREE, SLOW], {"r": 2, "Nc": 150, "trans": 0.1}),
    5: ("dimerization", [FREE, SLOW], {"r": 0.35, "N": 500, "Pb": 1, "Pu": 1 / 60}),
    6: ("dimerization", [BROAD, NARROW], {"r": 1, "N": 100, "Pb": 1, "Pu": 0.05}),
    7: ("multi_state", [BROAD, NARROW], {"M": np.array([[0.9833, 0.0167], [0.05, 0.95]])}),
    8: ("single_state", [{"K": [1, 100], "alpha": [1, 10]}], {}),
    9: (
        "immobile_traps",
        [{"K": [1, 0.01], "alpha": [1.99, 0.01]}],
        {"r": 1.5, "Nt": 1000, "Pb": 0.7, "Pu": 0.2},
    ),
}
"""Each one's model, the mean and variance of K and α in its states, and its other settings. They
are those of the table in the package's notebook `challenge_two_benchmark`."""


def generate(experiment: int, tracks: int = 100) -> pd.DataFrame:
    from andi_datasets.datasets_challenge import challenge_phenom_dataset
    from stochastic import random

    # The generator draws from both global streams.
    np.random.seed(experiment)  # noqa: NPY002
    random.seed(experiment)
    model, states, others = EXPERIMENTS[experiment]
    laws = {
        name: np.squeeze(np.array([state[key] for state in states], float))
        for name, key in (("Ds", "K"), ("alphas", "alpha"))
    }
    numbered = {"return_state_num": True} if model in ("multi_state", "dimerization") else {}
    settings = {"model": model, "T": 200, "N": 100, "L": 1.8 * 128, **laws, **numbered, **others}
    found: list[pd.DataFrame] = []
    while len(found) < tracks:
        with contextlib.redirect_stdout(sys.stderr):
            positions, labels, _ = challenge_phenom_dataset(experiments=1, dics=[dict(settings)])
        for (_, track), own in zip(positions[0].groupby("traj_idx"), labels[0], strict=True):
            coefficients, alphas, _, ends = np.reshape(own[1:], (-1, 4)).T
            segment = np.searchsorted(ends, np.arange(len(track)), side="right")
            truth = {"segment": segment, "alpha": alphas[segment], "K": coefficients[segment]}
            found.append(track.drop(columns="traj_idx").assign(track=len(found), **truth))
    return pd.concat(found[:tracks])


def score(tracks: pd.DataFrame, predicted: pd.DataFrame) -> dict[str, float]:
    from andi_datasets import utils_challenge as scoring

    true_ends, found_ends, filtered_ends, alphas, coefficients = [], [], [], [], []
    for number, track in tracks.groupby("track"):
        own = predicted[predicted["track"] == number]
        truth = track.groupby("segment").agg(
            end=("x", "size"), alpha=("alpha", "first"), K=("K", "first")
        )
        truth["end"] = truth["end"].cumsum()
        both = [
            part
            for table in (truth, own)
            for part in (
                *(table[n].to_numpy() for n in ("end", "alpha", "K")),
                np.zeros(len(table)),
            )
        ]
        pairs = scoring.segment_property_errors(*both, return_pairs=True)
        alphas.append(pairs[0])
        coefficients.append(pairs[1])
        true_ends.append(both[0][:-1])
        found_ends.append(both[4][:-1])
        # The generator passes its true labels through this filter, which erases short segments.
        regimes = np.repeat(own["regime"].to_numpy(float), np.diff(own["end"], prepend=0))
        filtered_ends.append(1 + np.flatnonzero(np.diff(scoring.label_filter(regimes))))
    position, jaccard = scoring.ensemble_changepoint_error(true_ends, found_ends, threshold=10)
    filtered = scoring.ensemble_changepoint_error(true_ends, filtered_ends, threshold=10)[1]
    return {
        "Jaccard": float(jaccard),
        "position": float(position),
        "alpha": float(scoring.metric_anomalous_exponent(*np.vstack(alphas).T)),
        "K": float(scoring.metric_diffusion_coefficient(*np.vstack(coefficients).T)),
        "Jaccard, filtered": float(filtered),
    }


def main() -> None:
    command, first, second = sys.argv[1:]
    try:
        if command == "generate":
            generate(int(first)).to_csv(second, index=False)
        else:
            print(json.dumps(score(pd.read_csv(first), pd.read_csv(second))))
    except ModuleNotFoundError:
        sys.exit(MISSING)


if __name__ == "__main__":
    main()
