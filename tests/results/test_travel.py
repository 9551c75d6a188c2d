"""Results are saved, loaded and pickled whole, and what format 1 wrote still opens."""

import json
import pickle
import subprocess
import sys
from functools import cache
from pathlib import Path

import cloudpickle
import joblib
import numpy as np
import optax
import pandas as pd
import pytest

import fracjax as fj
from fracjax._core.faults import has_code

HERE = Path(__file__).parent
WALKS = np.random.default_rng(0).standard_normal((3, 60)).cumsum(axis=1)
FIELDS = "params stderr mc_stderr free cov loglik aic bic converged message settings rivals history"
OWN = fj.Model(lambda t, y, p: p["v"], lambda t, y, p: p["s"], {"v": 0.0, "s": fj.positive(1.0)})


@cache
def dated():
    dates = pd.date_range("2024-03-01", periods=60, tz="Asia/Tokyo")
    return fj.fit(fj.models.fbm(), pd.Series(WALKS[0], dates), fixed={"velocity": 3.0})


@cache
def batch():
    frame = pd.DataFrame([WALKS[0], np.ones(60), WALKS[2]], index=pd.Index([*"abc"], name="id"))
    with pytest.warns(fj.ConvergenceWarning, match="1 of 3"):
        return fj.fit_batch(fj.models.fbm(), frame, dt=0.5, fixed={"hurst": [0.4, 0.5, 0.6]})


def saved_and_loaded(result, folder, **keywords):
    result.save(folder / "result.json")
    return fj.load(folder / "result.json", **keywords)


def pickled(result, folder):
    return pickle.loads(pickle.dumps(result))


@pytest.mark.parametrize("carried", [saved_and_loaded, pickled])
def test_a_fit_and_a_batch_arrive_whole(tmp_path, carried):
    for before in (dated(), batch()):
        after = carried(before, tmp_path)
        assert type(after) is type(before) and after.to_dict() == before.to_dict()
        for name in [*FIELDS.split(), "residuals", "tests"]:
            np.testing.assert_equal(getattr(after, name), getattr(before, name))
        np.testing.assert_equal(after.conf_int(0.9), before.conf_int(0.9))
    pd.testing.assert_frame_equal(after.to_frame(), before.to_frame())
    assert after[2].summary() == before[2].summary()
    np.testing.assert_equal(after[2].forecast([40.0]).paths, before[2].forecast([40.0]).paths)


def test_another_process_forecasts_the_same(tmp_path):
    dated().save(file := tmp_path / "fit.json")
    code = f"import fracjax as fj; print(fj.load({str(file)!r}).forecast(['2024-05-01']).upper[0])"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    assert float(printed) == pytest.approx(dated().forecast(["2024-05-01"]).upper[0], rel=1e-12)


@pytest.mark.slow
def test_joblib_carries_lambdas_out_and_fits_back():
    fits = joblib.Parallel(2)(joblib.delayed(fj.fit)(OWN, y, dt=1.0) for y in WALKS[:2])
    joblib.externals.loky.get_reusable_executor().shutdown()
    here = fj.fit(OWN, WALKS[1], dt=1.0)
    assert fits[1].params == pytest.approx(here.params, rel=1e-9)
    np.testing.assert_allclose(fits[1].residuals, here.residuals, rtol=1e-7)


def test_models_pickle():
    for name in fj.models.__all__:
        assert pickle.loads(pickle.dumps(model := getattr(fj.models, name)())) is model
    assert pickle.loads(pickle.dumps(fj.models.ou(3))) is fj.models.ou(3)
    assert repr(pickle.loads(cloudpickle.dumps(OWN))) == repr(OWN)


def test_an_optimizer_is_not_carried():
    fit = fj.fit(fj.models.fbm(), WALKS[0], dt=1.0, optimizer=optax.sgd(0.5))
    assert pickled(fit, None).settings["optimizer"] == "custom"


def test_a_model_of_ones_own_is_passed_in_and_checked(tmp_path):
    fit = fj.fit(OWN, WALKS[1], dt=1.0)
    bare = saved_and_loaded(fit, tmp_path)
    assert bare.params == fit.params and "Converged" in bare.summary()
    with pytest.raises(fj.InputError, match="model="):
        bare.forecast([70.0])
    assert saved_and_loaded(bare, tmp_path, model=OWN).summary() == fit.summary()
    edited = fj.Model(lambda t, y, p: 2 * p["v"], OWN.diffusion, OWN.params)
    bounded = fj.Model(OWN.drift, OWN.diffusion, {**OWN.params, "v": fj.between(-9, 9, 0.0)})
    causes = {
        "other values": edited,
        "'v' has another range": bounded,
        "has others": fj.models.ou(),
    }
    for cause, other in causes.items():
        with pytest.raises(fj.InputError, match=cause):
            fj.load(tmp_path / "result.json", other)


@pytest.mark.parametrize("name", ["format-1", "format-1-batch", "format-1-shell"])
def test_format_1_loads_with_every_field_equal(tmp_path, name):
    stored, loaded = json.loads((HERE / f"{name}.json").read_text()), fj.load(HERE / f"{name}.json")
    assert loaded.to_dict() == stored == saved_and_loaded(loaded, tmp_path).to_dict()
    np.testing.assert_equal(loaded.params["sigma"], np.array(stored["params"]["sigma"], float))
    if name.endswith("batch"):
        np.testing.assert_equal(loaded.stderr["a"], [np.inf, np.nan, np.inf])
        assert loaded.to_frame()["message"].tolist() == stored["message"]
        loaded = loaded[2]
    if name.endswith("shell"):
        assert list(loaded.conf_int()["hurst"]) == stored["conf_int"]["hurst"]
    assert "sigma" in loaded.summary()
    with pytest.raises(fj.InputError, match="without its data"):
        loaded.forecast([100.0])


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text[: len(text) // 2], "damaged, or is no JSON"),
        (lambda text: '{"name": "a package"}', "not a result of fracjax"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "Upgrade"),
        (lambda text: text.replace('"theta"', '"lost"'), "damaged: it lacks 'theta'"),
        (lambda text: text.replace('"elapsed": [[0.0, ', '"elapsed": [['), "damaged"),
        (
            lambda text: text.replace('"name": "fbm"', '"name": "_sigma"'),
            "which this fracjax lacks",
        ),
    ],
)
def test_a_damaged_or_foreign_file_is_refused(tmp_path, spoil, cause):
    dated().save(file := tmp_path / "fit.json")
    file.write_text(spoil(file.read_text()))
    with pytest.raises(fj.InputError, match=cause):
        fj.load(file)


def test_a_failed_save_leaves_the_older_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    dated().save(file := tmp_path / "fit.json")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(fj.InputError, match="No space"):
        batch().save(file)
    assert fj.load(file).params == dated().params and list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize(
    "name",
    [
        "single",
        "pooled",
        "batch",
        *[pytest.param(name, marks=pytest.mark.slow) for name in ("hidden", "nonlinear")],
    ],
)
def test_what_version_0_1_saved_loads_whole(name):
    """The answers are those that version gave for the same fits."""
    stored = json.loads((file := HERE / "saved-0.1" / f"{name}.json").read_text())
    answers, loaded = json.loads((file.parent / "answers.json").read_text())[name], fj.load(file)
    del stored["saved"]
    assert loaded.to_dict() == stored
    np.testing.assert_allclose(loaded.residuals[..., :3], answers["residuals"], atol=2e-3)
    for parameter, ends in loaded.conf_int().items():
        np.testing.assert_allclose(ends, answers["conf_int"][parameter], rtol=2e-3)
    if name == "batch":
        assert loaded.to_frame().index.equals(pd.IntervalIndex.from_breaks(range(4)))
    else:
        assert loaded.converged and "Converged." in loaded.summary()


@pytest.mark.parametrize(
    "index",
    [
        pd.interval_range(0.5, 2.0, periods=3, closed="left", name="bin"),
        pd.interval_range(pd.Timestamp("2024-01-01", tz="Asia/Tokyo"), periods=3),
        pd.CategoricalIndex(pd.cut([1, 5, 9], 3)),
        pd.MultiIndex.from_arrays([[1, 1, 2], [*"aba"]], names=["cell", "track"]),
        pd.period_range("2024Q1", periods=3, freq="Q"),
        pd.to_timedelta([1.5, 2, None], unit="s"),
        pd.Index(pd.date_range("2024-03-01", periods=3).date),
        pd.Index([(1, "a"), "b", 3], tupleize_cols=False),
    ],
    ids=lambda index: str(index.dtype),
)
def test_a_batch_keeps_any_index(tmp_path, index):
    table = pd.DataFrame(WALKS, index)
    table = table.stack() if index.nlevels > 1 else table
    before = fj.fit_batch(fj.models.fbm(), table, dt=0.5, fixed={"hurst": [0.4, 0.5, 0.6]})
    after = saved_and_loaded(before, tmp_path).to_frame().index
    assert after.equals(before.to_frame().index) and after.names == before.to_frame().index.names


def test_labels_dt_and_applied_data_are_saved(tmp_path):
    days = pd.bdate_range("2024-01-01", periods=62)
    prices = pd.Series(WALKS[0], days[:60])
    fit = fj.fit(fj.models.fbm(), prices[:58], dt=0.5, fixed={"velocity": 3.0})
    before = saved_and_loaded(fit, tmp_path).apply(prices)
    after = saved_and_loaded(before, tmp_path)
    assert after.loglik == fit.apply(prices).loglik and after.conf_int() == fit.conf_int()
    assert after.forecast(steps=2).to_frame().index.equals(days[60:])


@pytest.mark.filterwarnings("ignore::fracjax.DataWarning")
def test_the_code_of_a_fault_is_saved(tmp_path):
    with pytest.warns(fj.ConvergenceWarning, match="boundary"):
        fit = fj.fit(fj.models.fbm(), WALKS[0].cumsum().cumsum(), dt=0.5, fixed={"velocity": 3.0})
    fit.save(file := tmp_path / "fit.json")
    stored = json.loads(file.read_text())
    assert stored["saved"]["estimates"][0].pop("fault_codes") == ["boundary"]
    (older := tmp_path / "older.json").write_text(json.dumps(stored))
    for loaded in map(fj.load, (file, older)):
        assert has_code(loaded._source.estimate.faults, "boundary")


@pytest.mark.parametrize("checksum", [True, False])
def test_a_file_whose_estimates_were_edited_is_refused(tmp_path, checksum):
    dated().save(file := tmp_path / "fit.json")
    stored = json.loads(file.read_text())
    if not checksum:
        del stored["saved"]["checksum"]
    file.write_text(json.dumps(stored | {"owner": "me"}, indent=1))
    assert fj.load(file).params == dated().params
    stored["params"]["sigma"] *= 1.01
    file.write_text(json.dumps(stored))
    with pytest.raises(fj.InputError, match="edited"):
        fj.load(file)
    stored["saved"]["groups"] = []
    file.write_text(json.dumps(stored))
    with pytest.raises(fj.InputError, match="lacks the data"):
        fj.load(file)


def spoil(value):
    """Overwrite every number that can be reached from a value."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fb":
        value[...] = 9
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            spoil(item)
        if not isinstance(value, tuple):
            value.clear()


def test_editing_what_a_result_hands_out_changes_nothing():
    fit, rows = pickled(dated(), None), pickled(batch(), None)
    forecast, posterior = fit.forecast(steps=2), fit.posterior(draws=1000)
    results = fit, rows, forecast, posterior, fit.smooth(), fit.predict()

    def answers():
        tables = [result.to_frame().to_csv() for result in (rows, forecast, posterior, results[5])]
        numbers = fit.params, fit.conf_int(), rows.conf_int(), fit.residuals, results[4].mean
        return repr([fit.to_dict(), rows.to_dict(), fit.forecast(steps=2).mean, tables, numbers])

    before = answers()
    for result in results:
        for name in dir(result):
            if not name.startswith("_"):
                spoil(getattr(result, name))
    spoil([fit.conf_int(), rows.conf_int(), fit.to_dict(), posterior.interval()])
    assert answers() == before
    with pytest.raises(AttributeError, match="cannot be changed"):
        fit.params = {}


def test_params_is_a_plain_dict_and_the_fit_keeps_none_of_its_inputs():
    values, held = WALKS.copy(), np.array([0.4, 0.5, 0.6])
    rows = fj.fit_batch(fj.models.fbm(), values, dt=0.5, fixed={"hurst": held})
    values[:], held[:] = 0.0, 0.9
    assert rows[1].params["hurst"] == 0.5
    assert rows[1].forecast(steps=1).mean[0] == pytest.approx(WALKS[1, -1], abs=0.5)
    params = rows[1].params
    params.update(hurst=0.7)
    assert type(params) is dict and params == rows[1].params | {"hurst": 0.7}
