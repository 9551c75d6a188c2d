"""The switching likelihood against sums over all sequences of regimes."""

import dense
import jax
import numpy as np
import pytest
import switching_reference as ref
from scipy import special

import fracjax as fj

RATES = np.array([[0.0, 0.3], [0.5, 0.0]])
UNEVEN = np.array([0.0, 1.0, 1.5, 3.5, 4.0, 5.0, 5.5, 7.5])
EVEN = np.arange(8.0)
FBM = fj.switching(fj.models.fbm(), by_regime=["sigma", "hurst"])
PARAMS = {"velocity": 0.0, "sigma": np.array([0.4, 1.5]), "hurst": np.array([0.2, 0.8])}
PARAMS["switch_rate"] = RATES
WALK = np.cumsum(np.random.default_rng(0).normal(size=8) * [1, 0.3, 0.3, 0.3, 2, 2, 2, 0.3])


def fbm_segment(times, variances=0.0):
    def loglik(a, b, k):
        covariance = ref.fbm_steps(times[a : b + 1], PARAMS["sigma"][k], PARAMS["hurst"][k])
        own = np.broadcast_to(variances, times.shape)[a : b + 1]
        return ref.steps_loglik(WALK[a : b + 1], ref.with_errors(covariance, own))

    return loglik


def test_it_is_the_sum_over_all_sequences_of_regimes():
    wanted = ref.summed(EVEN, RATES, fbm_segment(EVEN))[0]
    assert fj.loglik(FBM, PARAMS, WALK, dt=1.0) == pytest.approx(wanted, abs=1e-4)


def test_three_regimes_of_a_reverting_model_at_uneven_times():
    rates = np.array([[0.0, 0.3, 0.1], [0.2, 0.0, 0.6], [0.05, 0.4, 0.0]])
    own = {"rate": [0.2, 1.0, 6.0], "mean": [0.0, 2.0, -1.0], "hurst": [0.3, 0.5, 0.75]}
    model = fj.switching(fj.models.ou(), regimes=3, by_regime=list(own))

    def segment(a, b, k):
        params = {name: values[k] for name, values in own.items()} | {"sigma": 0.9}
        return ref.ou_segment(UNEVEN[a : b + 1], WALK[a : b + 1], params)

    found = fj.loglik(model, own | {"sigma": 0.9, "switch_rate": rates}, WALK, times=UNEVEN)
    assert found == pytest.approx(ref.summed(UNEVEN, rates, segment)[0], abs=1e-4)


def test_known_errors_gaps_and_several_paths():
    errors = np.linspace(0.05, 0.3, 8)
    times = np.array([0.0, 1, 2, 4, 5, 6, 9, 10])
    gappy, spread = np.full(11, np.nan), np.ones(11)
    gappy[times.astype(int)], spread[times.astype(int)] = WALK, errors
    found = fj.loglik(FBM, PARAMS | {"noise": 0.1}, [gappy, WALK], dt=1.0, errors=[spread, errors])
    each = [ref.summed(t, RATES, fbm_segment(t, errors**2 + 0.01))[0] for t in (times, EVEN)]
    assert found == pytest.approx(sum(each), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("times", [EVEN, 2 * UNEVEN])
def test_without_switches_blurred_coupled_coordinates_have_their_exact_likelihood(times):
    base = fj.models.ou(dim=2)
    own = {"rate": np.array([[0.8, 0.3], [-0.2, 0.4]]), "mean": np.array([0.5, -1.0]), "hurst": 0.3}
    own |= {"sigma": np.array([0.7, 1.2]), "noise": 0.2}
    values, given = np.column_stack([WALK, WALK[::-1]]), {"times": times, "exposure": 0.6}
    params = own | {"sigma": np.stack([own["sigma"]] * 2), "switch_rate": 1e-9 * RATES}
    found = fj.loglik(fj.switching(base, by_regime=["sigma"]), params, values, **given)
    assert found == pytest.approx(float(fj.loglik(base, own, values, **given)), abs=1e-5)


@pytest.mark.slow
def test_parameters_by_segment_are_integrated():
    model = fj.switching(fj.models.fbm(), by_regime=["sigma"], by_segment=["sigma", "hurst"])
    params = PARAMS | {"hurst": 0.6, "sigma_spread": [0.4, 0.4], "hurst_spread": 0.7}
    nodes, weights = special.roots_hermitenorm(24)

    def segment(a, b, k):
        steps, terms = np.diff(WALK[a : b + 1]), []
        for hurst in special.expit(special.logit(0.6) + 0.7 * nodes):
            unit = ref.fbm_steps(EVEN[a : b + 1], 1.0, hurst)
            sigmas = PARAMS["sigma"][k] * np.exp(0.4 * nodes)
            terms.append([dense.logpdf(steps, 0 * steps, s**2 * unit) for s in sigmas])
        return special.logsumexp(terms, b=np.outer(weights, weights) / weights.sum() ** 2)

    wanted = ref.summed(EVEN, RATES, segment)[0]
    assert fj.loglik(model, params, WALK, dt=1.0) == pytest.approx(wanted, abs=1e-3)


@pytest.mark.slow
def test_the_gradient_is_that_of_the_sum():
    def at(scale):
        return ref.summed(EVEN, scale * RATES, fbm_segment(EVEN))[0]

    slope = jax.grad(lambda s: fj.loglik(FBM, PARAMS | {"switch_rate": s * RATES}, WALK, dt=1.0))
    assert slope(1.0) == pytest.approx((at(1.001) - at(0.999)) / 0.002, abs=1e-4)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"params": PARAMS | {"switch_rate": RATES + np.eye(2)}}, "diagonal"),
        ({"start": "stationary"}, "cannot be combined with regimes that switch"),
        ({"n_paths": 8}, "n_paths"),
        ({"substeps": 8}, "takes no substeps"),
    ],
)
def test_what_has_no_meaning_is_refused(change, words):
    with pytest.raises(fj.InputError, match=words):
        fj.loglik(**{"model": FBM, "params": PARAMS, "values": WALK, "dt": 1.0} | change)


def test_a_nonlinear_model_is_refused():
    with pytest.raises(fj.InputError, match="only in a linear model"):
        fj.fit(fj.switching(fj.models.geometric(), by_regime=["sigma"]), np.exp(WALK), dt=1.0)
