"""What Python callers plausibly pass either works or is refused by name."""

import numpy as np
import pytest

import weakl
from tests.support import run, small_data, small_job
from weakl import AdditiveModel, Drift, Fourier, InputError, Lag, Linear, OnlineModel

DATA, TERM = small_data(), Linear("temperature")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Fourier("x", penalty=[1e-3, 1e-2]), "one positive number"),
        (lambda: Fourier("x", smoothness=[1, 2]), "`smoothness`"),
        (lambda: OnlineModel(TERM).fit(DATA), "AdditiveModel"),
        (lambda: OnlineModel(AdditiveModel(TERM), ["level"]).fit(DATA), "must list drifts"),
        (lambda: AdditiveModel(TERM).fit(DATA, [1, 2]), "one value per row"),
        (lambda: AdditiveModel(TERM).fit(DATA.to_numpy()), "Give a pandas DataFrame"),
        (lambda: AdditiveModel(TERM, exclude=("2021-01-01", "2021-01-05")).fit(DATA), "must list periods"),
        (lambda: weakl.add_features(DATA, {"lag": {"kind": "lag"}}), "is not a feature"),
        (lambda: weakl.add_features(DATA, {"lag": Lag("temperature", "6h")}, observed="temperature"), "not yet known"),
        (lambda: weakl.read_table([]), "no data was given"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_job_may_hold_arrays_and_a_lone_value_may_stand_for_a_list(tmp_path):
    DATA.to_csv(tmp_path / "load.csv", index=False)
    term = {"kind": "fourier", "modes": range(2, 4), "smoothness": np.int64(1), "penalty": np.logspace(-5, 0, 3)}
    found = run(small_job(terms={"temperature": term}), tmp_path / "run", [tmp_path / "load.csv"], settings="title=x")
    assert (found.summary["additive"]["configs"], found.summary["title"]) == (18, "x")
    single, listed = (OnlineModel(AdditiveModel(TERM), drifts) for drifts in (Drift("level"), [Drift("level")]))
    assert single.fit(DATA).predict(DATA[-4:]).equals(listed.fit(DATA).predict(DATA[-4:]))


def test_a_model_keeps_the_clock_that_it_was_fitted_on(tmp_path):
    utc = small_data("1h").assign(time=lambda own: own["time"].dt.tz_localize("UTC"))
    local = utc.assign(time=utc["time"].dt.tz_convert("Australia/Melbourne"))
    model = AdditiveModel(TERM).fit(local)
    model.save(tmp_path)
    assert weakl.load_model(tmp_path).predict(utc).equals(model.predict(local))
