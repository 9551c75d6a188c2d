"""Each correction to the paper: the printed formula fails where the corrected one holds."""

from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from malliavin.reference import assert_mean, covariance, noise, run
from numpy.testing import assert_allclose
from scipy import integrate, linalg, special, stats

import fracjax as fj
from fracjax import explicit, malliavin

HURST = 0.6
C_H = HURST * (2 * HURST - 1)
TIMES = np.linspace(0, 1, 9)
OU = {"rate": 0.5, "mean": 0.0, "sigma": 1.0, "hurst": HURST}
SYSTEM = {"alpha": 2.0, "beta": 4.0, "hurst": HURST}
GEOMETRIC = {"mu": 0.0, "sigma": 0.3, "hurst": HURST}


def differs(printed, exact):
    return not np.allclose(printed, exact, rtol=0.05, atol=0)


def misses(samples, expected):
    return abs(samples.mean() - expected) > 6 * samples.std() / len(samples) ** 0.5


def variance(rate, t):
    return explicit.ou({**OU, "rate": rate}, 0.0, [0, t], [[0.0]]).matrix


def system(times, increments, **change):
    return explicit.solve(fj.models.coupled_ou(), SYSTEM | change, [1.0, 0.0], times, increments)


@pytest.fixture(scope="module")
def ou():
    increments = noise(TIMES, 2000, 1, HURST)
    return increments[..., 0], explicit.ou(OU, 0.0, TIMES, increments)


def test_equation_for_the_malliavin_matrix():
    def printed(t):
        """γ = α₀ - 2λ∫γ with α₀ = t^2H."""
        return integrate.quad(lambda s: 2 * HURST * s**0.2 * np.exp(s - t), 0, t)[0]

    limit = HURST * special.gamma(2 * HURST) * 0.5 ** (-2 * HURST)
    assert_allclose([variance(0.5, t).value.item() for t in (50, 200)], limit, rtol=1e-9)
    assert printed(200) > 1.3 * printed(50) > 2 * limit


def test_constant_of_the_trace():
    """For Y = exp(σB) at time 1, Q = 1/(σY) and the double integral of DQ is -1/(c_H Y)."""
    times = np.linspace(0, 1, 33)
    increments = noise(times, 4000, 1, HURST)
    end = increments.sum(axis=(1, 2))
    state = np.exp(0.3 * end)
    corrected, printed = (end / 0.3 + 1) / state, (end / 0.3 + 1 / C_H) / state
    assert_mean(corrected, 0.0)
    assert misses(printed, 0.0)
    given = fj.models.geometric(), GEOMETRIC, 1.0, times, increments[:4]
    assert_allclose(run(malliavin.weight, *given, 0, scheme="heun"), corrected[:4], atol=0.01)


def test_second_derivative():
    """Three Euler steps with σ(y) = y², whose derivative in the first two increments is by hand."""
    model = fj.Model(lambda t, y, p: 0.0, lambda t, y, p: y**2, {})
    b = np.array([0.5, 0.2, 0.3])
    found = explicit.solve(model, {"hurst": HURST}, 1.0, TIMES[:4], [b]).second_derivative

    def solution(b0, b1):
        y = 1 + b0 + (1 + b0) ** 2 * b1
        return y + y**2 * b[2], y

    h = 1e-4
    exact = sum(i * j * solution(b[0] + i * h, b[1] + j * h)[0] for i in (1, -1) for j in (1, -1))
    exact /= 4 * h**2
    y0, y1, y2 = 1.0, 1 + b[0], solution(*b[:2])[1]

    def formula(boundary, multiplier):
        return boundary * (1 + multiplier * b[2]) + 2 * b[2] * (1 + 2 * y1 * b[1]) * y1**2

    assert_allclose([found.value[0, 0, 0, 0, 1, 0], formula(2 * y1, 2 * y2)], exact, rtol=1e-6)
    assert differs(formula(2 * y0, 2 * y2), exact)
    assert differs(formula(2 * y1, 2.0), exact)


def test_ranges_of_the_indices():
    """With m = 1 and d = 2, a noise index that stops at m leaves out the second noise."""
    model = fj.Model(lambda t, y, p: 0.0, lambda t, y, p: np.array([[1.0, 2.0]]), {})
    increments = noise(TIMES, 3, 2, HURST)
    found = explicit.solve(model, {"hurst": HURST}, 0.0, TIMES, increments)
    exact = found.state.value[:, 0] / 5
    assert_allclose(found.weight.value, exact)
    assert differs((found.integrand.value[:, :, 0, 0] * increments[..., 0]).sum(axis=1), exact)


def test_time_of_the_matrix_in_q(ou):
    increments, found = ou
    state, derivative = found.state.value[:, 0], found.derivative.value[0, :, 0, 0]
    running = np.array([variance(0.5, s).value.item() for s in TIMES[1:]])
    assert_mean(state * found.weight.value, 1.0)
    assert misses(state * (increments @ (derivative / running)), 1.0)


def test_operators_apply_to_one(ou):
    """U(Y) = Y H₍₁₎ - 1 does not give the density."""
    state, weight = ou[1].state.value[:, 0], ou[1].weight.value
    exact = stats.norm.pdf(0.0, scale=variance(0.5, 1).value.item() ** 0.5)
    assert_mean((state > 0) * weight, exact)
    assert misses((state > 0) * (state * weight - 1), exact)


def test_whole_jacobian():
    increments = noise(TIMES, 1, 2, HURST)
    up, down = (system(TIMES, increments, alpha=2 + h).state.value[0] for h in (1e-6, -1e-6))
    exact = (up - down) / 2e-6
    assert_allclose(system(TIMES, increments).state.gradient["alpha"][0], exact, rtol=1e-6)
    # The Jacobian's diagonal is zero, so the printed equation only integrates ∇μ = (-Y², 0).
    path = run(
        malliavin.path, fj.models.coupled_ou(), SYSTEM, [1, 0], TIMES, increments, scheme="euler"
    )
    assert differs([-path[0, :-1, 1].mean(), 0.0], exact)


def test_v_in_two_dimensions():
    """Y = velocity + B at time 1, where ∇Y = (1, 0) and the weights do not move."""
    increments = noise(TIMES[::8], 400_000, 2, HURST)
    params = {"velocity": np.zeros(2), "sigma": 1.0, "hurst": HURST}
    weight = malliavin.weight(fj.models.fbm(2), params, 0.0, [0, 1], increments, (0, 1, 0, 1))
    excess = increments[:, 0] - np.array([[1.0, 0.0]])
    printed = (excess > 0).all(axis=1) * np.asarray(weight)
    exact = stats.norm.pdf(1.0) * stats.norm.pdf(0.0)
    assert_mean(printed * excess[:, 1], exact)
    assert misses(printed, exact)


def test_sign_of_the_iteration():
    """With y² the variance at rate 0.5, the likelihood of y is greatest at that rate."""
    square = variance(0.5, 5).value.item()

    def iterate(sign, steps):
        rate = 0.6
        for k in range(steps):
            v = variance(rate, 5)
            score = v.gradient["rate"] * (square - v.value) / (2 * v.value**2)
            rate += sign * 0.5 / (k + 1) * score.item()
        return rate

    assert abs(iterate(+1, 20) - 0.5) < 0.01
    assert iterate(-1, 20) > 1


def test_paths_against_steps():
    small, large = (malliavin.split_budget(budget, 2 * HURST - 1) for budget in (1e8, 1e12))
    exponent = np.log(large.n_paths / small.n_paths) / np.log(large.steps / small.steps)
    assert exponent == pytest.approx(4 * HURST - 2, abs=0.01)
    affordable = [steps for steps in range(1, 10) if steps**497 * steps <= 1e12]
    assert max(affordable) ** (1 - 2 * HURST) > 20 * large.error


def test_ou_example(ou):
    increments, found = ou
    euler = explicit.solve(fj.models.ou(), OU, 0.0, np.linspace(0, 1, 41), np.ones((1, 40)) / 40)
    derivative = euler.derivative.value[0, :, 0, 0]
    assert_allclose(derivative, np.exp(-0.5 * np.linspace(39 / 40, 0, 40)), rtol=0.01)
    assert differs(np.exp(-0.5), derivative)
    printed = integrate.quad(lambda u: u * np.exp(-0.5 * u), 0, 1)[0]
    assert_allclose(euler.state.gradient["rate"].item(), -printed, rtol=0.03)

    state, v = found.state.value[:, 0], found.matrix.value[0].item()
    double = explicit.ou(OU, 0.0, TIMES, increments, (0, 0)).weight.value
    assert_allclose(double, state**2 / v**2 - 1 / v, atol=1e-12)
    assert_mean(double, 0.0)
    assert misses(state**2 / v**2 - C_H / v, 0.0)


def test_restarting_the_noise():
    """Independent intervals give fractional Brownian motion the variance n, not n^2H."""
    given = fj.models.fbm(), {"velocity": 0.0, "sigma": 1.0, "hurst": HURST}, 0.0, np.arange(51)
    whole, restarted = (
        malliavin.matrix(*given, np.zeros((1, 50)), covariance=matrix).item()
        for matrix in (covariance(np.arange(51.0), HURST), np.eye(50))
    )
    assert_allclose([whole, restarted], [50 ** (2 * HURST), 50])


@pytest.mark.parametrize(
    ("rate", "horizon", "bound", "printed"),
    [
        (0.5, 50, 0.146, 0.00369),
        (4, 50, 0.67, 0.00127),
        (0.5, 5, 0.50, 0.00369),
        (4, 5, 1.3, 0.00127),
    ],
)
def test_standard_errors_against_the_cramer_rao_bound(rate, horizon, bound, printed):
    fine = np.linspace(0, horizon, 1001)
    of_noise, lags = covariance(fine, HURST), fine[20::20, None] - fine[None, 1:]

    def of_data(rate):
        kernel = (lags > -1e-9) * np.exp(-rate * abs(lags)) * special.exprel(-rate * fine[1])
        return kernel @ of_noise @ kernel.T

    change = np.linalg.solve(of_data(rate), of_data(rate + 1e-5) - of_data(rate - 1e-5)) / 2e-5
    found = (np.trace(change @ change) / 2) ** -0.5
    assert found == pytest.approx(bound, rel=0.01)
    assert found > 30 * printed


def test_two_dimensional_example():
    times, printed = np.linspace(0, 0.25, 31), np.array([[0, 2.0], [4.0, 0]])
    derivative = system(times, np.zeros((1, 30, 2))).derivative.value[0]
    assert_allclose(derivative[-1], 4 * np.eye(2))
    assert_allclose(derivative[0], 4 * linalg.expm(-printed * times[-2]), rtol=0.02)
    assert differs(derivative[0], 4 * linalg.expm(printed * times[-2]))
    with pytest.raises(fj.InputError, match="shorter horizon"):
        system(np.linspace(0, 10, 31), np.zeros((1, 30, 2)))


def test_scale_of_the_index_table():
    """The first group, with the drift left out: the paper's σ = 0.352 is on the log scale."""
    file = files("fracjax").joinpath("data/sp500_2010.csv")
    closes = pd.read_csv(file, comment="#").iloc[:51, -1].to_numpy()
    matrix = covariance(np.arange(51) / 252, 0.59)

    def sigma(path):
        return (np.diff(path) @ np.linalg.solve(matrix, np.diff(path)) / 50) ** 0.5

    assert abs(sigma(np.log(closes)) - 0.352) < 0.058
    assert sigma(closes) > 1000 * 0.352
