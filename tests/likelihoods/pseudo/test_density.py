"""Densities against the Gaussian laws of linear models and of their transforms."""

import dense
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import fracjax as fj

OU = {"rate": 4.0, "mean": 0.5, "sigma": 1.0, "hurst": 0.6}
DEVIATIONS = np.array([-6.0, -3.0, 0.0, 1.0, 6.0])

CUBIC = fj.Model(
    lambda t, y, p: -p["rate"] * (y + y**3 / 3) / (1 + y**2),
    lambda t, y, p: 1 / (1 + y**2),
    {"rate": fj.positive(1.0)},
)
"""Y + Y³/3 is an fOU process."""


def ou_law(t, params):
    mean, covariance = dense.ou_moments([0.0, t], 0.0, params)
    return stats.norm(mean[0], covariance[0, 0] ** 0.5)


def test_out_to_six_standard_deviations_with_honest_errors():
    law = ou_law(5.0, OU)
    points = law.mean() + law.std() * DEVIATIONS
    given = fj.models.ou(), OU, 0.0, 5.0, points
    found = fj.density(*given, method="malliavin", n_paths=40_000)
    assert found.settings["window"] < 5.0
    assert np.all(abs(found.value / law.pdf(points) - 1) < 0.02 + 4 * found.stderr / found.value)
    assert np.all(found.stderr < 0.02 * found.value)

    few = [fj.density(*given, method="malliavin", n_paths=512, key=key) for key in range(1, 61)]
    spread = np.std([each.value for each in few], axis=0, ddof=1)
    claimed = np.mean([each.stderr**2 for each in few], axis=0) ** 0.5
    assert np.all(abs(np.log(spread / claimed)) < 4 / np.sqrt(2 * 60))


def test_noise_that_depends_on_the_state():
    law = ou_law(1.0, {**OU, "rate": 0.5, "mean": 0.0})
    x = law.std() * DEVIATIONS
    points = 2 * np.sinh(np.arcsinh(1.5 * x) / 3)
    found = fj.density(CUBIC, {"rate": 0.5, "hurst": 0.6}, 0.0, 1.0, points, method="malliavin")
    assert np.allclose(found.value, law.pdf(x) * (1 + points**2), rtol=0.05, atol=0)


def test_a_system_in_the_bulk():
    slope, params = -np.array([[0, 2.0], [4.0, 0]]), {"alpha": 2.0, "beta": 4.0, "hurst": 0.6}
    coefficients = lambda t: slope, lambda t: np.zeros(2), lambda t: 4 * np.eye(2)
    mean, covariance = dense.linear_moments([0.0, 0.5], [1.0, 0.0], *coefficients, 0.6, 200)
    points = mean + np.array([[0, 0], [1, -1], [-0.5, 2]]) @ np.linalg.cholesky(covariance).T
    found = fj.density(fj.models.coupled_ou(), params, [1.0, 0.0], 0.5, points, method="malliavin")
    assert np.allclose(
        found.value, stats.multivariate_normal(mean, covariance).pdf(points), 0.02, 0
    )


def test_the_printed_estimator_is_right_and_blind_in_the_tail():
    params = {**OU, "rate": 0.5}
    law = ou_law(1.0, params)
    points = law.mean() + law.std() * np.array([-1.0, 0.0, 1.0, 6.0])
    with pytest.warns(fj.ConvergenceWarning, match="not positive at 1 point.*variance_reduction"):
        found = fj.density(
            fj.models.ou(), params, 0.0, 1.0, points, method="malliavin", variance_reduction=False
        )
    wanted = {"n_paths": 500, "substeps": 500, "scheme": "euler", "window": "all"}
    assert wanted.items() <= found.settings.items()
    assert np.all((abs(found.value - law.pdf(points)) < 4 * found.stderr)[:3])
    assert np.all(found.stderr[:3] > 0.03 * law.pdf(points[:3]))
    assert found.value[3] == 0


ONE_NOISE = fj.Model(
    lambda t, y, p: -p["rate"] * y, lambda t, y, p: jnp.ones((2, 1)), {"rate": 1.0}, 2
)


@pytest.mark.parametrize(
    ("model", "params", "y0", "points", "options", "cause"),
    [
        (ONE_NOISE, {"rate": 1.0, "hurst": 0.6}, [0, 0], [0, 1], {}, "singular"),
        (ONE_NOISE, {"rate": 1.0, "hurst": 0.6}, [0, 0], [0, 1, 2], {}, r"shape \(\.\.\., 2\)"),
        (CUBIC, {"rate": 1.0, "hurst": 0.15}, 0, [0], {}, "only for hurst > 0.2"),
        (CUBIC, {"rate": 1.0, "hurst": 0.4}, 0, [0], {"scheme": "euler"}, "hurst > 0.5"),
        (fj.models.ou(), OU, 0, [np.nan], {}, "finite"),
        (fj.models.ou(), OU, 0, [0], {"method": "pairwise"}, "method"),
        (fj.models.ou(), OU, 0, [0], {"window": -1}, "window"),
        (fj.models.ou(), OU, 0, [0], {"variance_reduction": False}, "method='malliavin'"),
        (fj.models.ou(), {**OU, "rate": 1e9}, 0, [0], {}, "too stiff"),
        (fj.models.ou(), {**OU, "rate": 1e9}, 0, [0], {"substeps": 32}, "overflow"),
    ],
)
def test_refusals_name_their_cause(model, params, y0, points, options, cause):
    with pytest.raises(fj.InputError, match=cause):
        fj.density(model, params, y0, 1.0, points, **options)
