"""Bad input to the kernels and to the explicit equations names its cause."""

import numpy as np
import pytest

import fracjax as fj
from fracjax import explicit, malliavin

GOOD = {
    "model": fj.models.fbm(),
    "params": {"velocity": 0.0, "sigma": 1.0, "hurst": 0.7},
    "y0": 0.0,
    "times": [0.0, 1.0, 2.0],
    "increments": np.ones((3, 2)),
    "index": 0,
}
ONE_NOISE = fj.Model(lambda t, y, p: -y, lambda t, y, p: np.array([[1.0], [3.0]]), {}, dim=2)


@pytest.mark.parametrize("function", [malliavin.weight, explicit.solve])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": fj.models.fbm}, "Call it"),
        ({"params": {"sigma": 1.0, "hurst": 0.7}}, "lacks 'velocity'"),
        ({"y0": [0.0, 1.0]}, "y0 must have shape"),
        ({"times": [0.0, 2.0, 1.0]}, "increasing"),
        ({"times": 1.0}, "at least two"),
        ({"increments": np.ones(2)}, r"shape \(paths, 2, 1\)"),
        ({"increments": np.ones((3, 2, 2))}, r"shape \(paths, 2, 1\)"),
        ({"increments": np.full((3, 2), np.nan)}, "finite"),
        ({"index": (1, 1)}, "from 0 to 0"),
        ({"index": ()}, "from 0 to 0"),
        ({"params": {**GOOD["params"], "sigma": 0.0}}, "singular"),
        ({"params": {**GOOD["params"], "sigma": 1e200}}, "overflow"),
        ({"model": ONE_NOISE, "params": {"hurst": 0.7}}, "singular"),
    ],
)
def test_shared_arguments(function, change, message):
    with pytest.raises(fj.InputError, match=message):
        function(**GOOD | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"at": 0}, "after its first"),
        ({"at": [1, 3]}, "1 to 2"),
        ({"at": 1.0}, "position"),
        ({"scheme": "eulr"}, "Did you mean 'euler'"),
        ({"covariance": np.eye(3)}, r"shape \(2, 2\)"),
        ({"covariance": [[1.0, 2.0], [2.0, 1.0]]}, "positive semidefinite"),
        ({"mean": np.ones(5)}, "mean must have shape"),
        (
            {
                "model": fj.models.geometric(),
                "params": {"mu": 0.0, "sigma": 1.0, "hurst": 0.4},
                "y0": 1.0,
                "scheme": "euler",
            },
            "hurst > 0.5",
        ),
    ],
)
def test_options_of_the_kernels(change, message):
    with pytest.raises(fj.InputError, match=message):
        malliavin.weight(**GOOD | change)


def test_other_refusals():
    well = fj.models.double_well(), {"a": 1.0, "b": 1.0, "sigma": 1.0, "hurst": 0.7}
    with pytest.raises(fj.InputError, match="overflow"):
        malliavin.path(*well, 1e100, [0, 1, 2], [[0.0, 0.0]], scheme="euler")
    with pytest.raises(fj.InputError, match="up to two entries"):
        explicit.solve(*well, 0.0, [0, 1], [[0.0]], (0, 0, 0))
    with pytest.raises(fj.InputError, match="fewer steps"):
        explicit.solve(*well, 0.0, np.arange(2001), np.zeros((1, 2000)), (0, 0))
    with pytest.raises(fj.InputError, match="hurst"):
        malliavin.draw(0, [0, 1], 1.0, 1)
    with pytest.raises(fj.InputError, match="order must be a positive"):
        malliavin.split_budget(1e6, 2 * 0.5 - 1)
