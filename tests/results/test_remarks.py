"""What a summary tells the user beyond the numbers."""

import re
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import fracjax as fj

FBM, BROWNIAN = fj.models.fbm(), {"hurst": 0.5}


def summary(*arguments, **keywords):
    with warnings.catch_warnings(action="ignore"):
        fit = fj.fit(*arguments, **keywords)
        return fit, " ".join(fit.summary().split())


@pytest.mark.slow
def test_the_drift_of_cir_is_converted_to_itos():
    random, path = np.random.default_rng(0), [0.5]
    for shock in random.standard_normal(199):
        path.append(path[-1] + 0.02 * (0.5 - path[-1]) + 0.5 * np.sqrt(0.02 * path[-1]) * shock)
    fit, text = summary(fj.models.cir(), np.array(path), dt=0.02, fixed=BROWNIAN, substeps=1)
    rate, mean, sigma = (fit.params[name] for name in ("rate", "mean", "sigma"))
    found = re.search(r"Stratonovich's.*same process has mean = ([\d.]+)\. ", text)
    assert float(found[1]) == pytest.approx(mean + sigma**2 / (4 * rate), rel=1e-3)


@pytest.mark.slow
def test_an_array_of_h_with_mixed_noises_is_not_called_multivariate_fbm():
    model = fj.Model(
        lambda t, y, p: jnp.zeros(2),
        lambda t, y, p: jnp.array([[1.0, 0.0], [p["mix"], 1.0]]),
        {"mix": 0.1, "hurst": fj.between(0, 1, np.array([0.5, 0.5]))},
        dim=2,
    )
    walk = np.random.default_rng(0).standard_normal((40, 2)).cumsum(axis=0)
    assert "not multivariate fBm" in summary(model, walk, dt=1.0)[1]
    assert "multivariate" not in summary(model, walk, dt=1.0, fixed={"mix": 0.0})[1]


def test_a_switching_model_is_suggested_only_for_sizes_that_cluster_within_paths():
    steps = np.random.default_rng(0).standard_normal((12, 40))
    within = steps * np.where(np.arange(40) // 10 % 2, 4.0, 1.0)
    between = steps * np.where(np.arange(12) % 2, 4.0, 1.0)[:, None]
    texts = [
        summary(FBM, list(own.cumsum(axis=1)), dt=1.0, fixed=BROWNIAN)[1]
        for own in (within, between)
    ]
    assert all("cov_type='robust'" in text for text in texts)
    assert ["a switching model may fit" in text for text in texts] == [True, False]


def test_a_batch_leads_immobile_tracks_to_a_population():
    noise = np.random.default_rng(0).standard_normal((3, 60))
    values = np.stack([abs(noise[0]) * (-1) ** np.arange(60), noise[1].cumsum() + noise[2]])
    with warnings.catch_warnings(action="ignore"):
        batch = fj.fit_batch(
            FBM, values, dt=1.0, measurement_noise=True, fixed=BROWNIAN | {"velocity": 0.0}
        )
    assert ["fracjax.population" in message for message in batch.message] == [True, False]
