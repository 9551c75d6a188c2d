"""Quantities that a built-in model's summary reports beside its parameters."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np


class Derived(NamedTuple):
    """Functions of the parameters under the names that their field gives them."""

    function: Callable[[Mapping[str, np.ndarray]], dict[str, np.ndarray]]
    """It works entry by entry, so a parameter that differs by regime gives a value for each."""
    meaning: str
    """The sentence that defines them."""


def _anomalous_diffusion(params: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {"alpha": 2 * params["hurst"], "D": params["sigma"] ** 2 / 2}


ANOMALOUS_DIFFUSION = Derived(
    _anomalous_diffusion,
    "The mean squared displacement on each axis is 2 D t^alpha, apart from the drift.",
)
