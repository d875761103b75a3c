"""What a job would refuse, Python refuses or warns of."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import weakl
from weakl import AdditiveModel, Difference, Drift, Fourier, Hierarchy, InputError, Lag, Linear, OnlineModel, Rolling

DATA = weakl.simulated_load(60, "6h").assign(other=lambda rows: rows["load"].round(-2))
LINE = AdditiveModel(Linear("temperature"))
PAIR = Hierarchy.from_prefixes(["load", "other"], {})
ESTIMATORS = {
    "additive": lambda **timing: AdditiveModel(Linear("x")),
    "online": lambda **timing: OnlineModel(AdditiveModel(Linear("x")), **timing),
    "combination": lambda **timing: weakl.CombinationModel(["x", "temperature"], **timing),
    "general": lambda **timing: weakl.GeneralModel({"load": Linear("x")}),
    "hierarchical": lambda **timing: weakl.HierarchicalModel(PAIR, terms=Linear("x")),
}


def is_called_unknown(model, frame):
    refusal = ""
    try:
        with warnings.catch_warnings(action="ignore"):
            model.fit(frame.dropna()[10:])
    except InputError as error:
        refusal = str(error)
    assert model.__sklearn_is_fitted__() != bool(re.match("`x`.*: not yet known", refusal))
    return bool(refusal)


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize(
    ("features", "settings", "unknown"),
    [
        ({"x": Rolling("load", "1d")}, {}, True),
        ({"mean": Rolling("load", "1d"), "x": Difference("temperature", "mean")}, {}, True),
        ({"x": Rolling("temperature", "1d")}, {"observed": ["temperature"]}, True),
        ({"x": Rolling("load", "1d")}, {"target": "other"}, True),
        ({"x": weakl.Regression("temperature", ["load"])}, {}, True),
        ({"x": weakl.Regression("other", ["temperature"])}, {"observed": ["other"]}, False),
        ({"x": Rolling("temperature", "1d")}, {}, False),
        ({"mean": Rolling("load", "1d"), "x": Lag("mean", "newest")}, {}, False),
        ({"lag": Lag("load"), "x": Rolling("lag", "1d")}, {}, False),
    ],
)
def test_a_feature_that_holds_the_present_is_refused(kind, features, settings, unknown):
    assert is_called_unknown(ESTIMATORS[kind](), weakl.add_features(DATA, features, **settings)) == unknown


@pytest.mark.parametrize("kind", ["online", "combination"])
@pytest.mark.parametrize(
    ("lag", "made_for", "used_for", "unknown"),
    [
        ("1d", {}, {"horizon": "2d"}, True),
        ("2d", {}, {"horizon": "2d"}, False),
        ("latest", {}, {"issue_time": "08:00"}, True),
        ("latest", {"issue_time": "08:00"}, {"issue_time": "08:00"}, False),
        ("latest", {"horizon": "6h"}, {}, False),
        ("newest", {"horizon": "6h"}, {}, True),
    ],
)
def test_a_lag_is_judged_by_the_models_horizon(kind, lag, made_for, used_for, unknown):
    frame = weakl.add_features(DATA, {"x": Lag("load", lag)}, **made_for)
    assert is_called_unknown(ESTIMATORS[kind](**used_for), frame) == unknown


def test_a_lag_is_judged_by_its_instant_where_the_frame_has_lost_that_row():
    for lag, unknown in (("6h", True), ("1d", False)):
        frame = weakl.add_features(DATA, {"x": Lag("load", lag)}, horizon="6h")
        assert is_called_unknown(ESTIMATORS["online"](horizon="1d"), frame[frame["time"].dt.hour == 18]) == unknown


def test_a_default_target_that_no_feature_reads_may_explain_another():
    frame = weakl.add_features(DATA, {"weekday": weakl.Weekday()})
    assert not is_called_unknown(AdditiveModel(Linear("load"), target="other"), frame)
    frame = weakl.add_features(DATA, {"lag": Lag("load")})
    with pytest.raises(InputError, match="`load`: not yet known"):
        AdditiveModel(Linear("load"), target="other").fit(frame)
    assert not is_called_unknown(AdditiveModel(Linear("x"), target="other"), frame.assign(x=frame["load"]))


def test_a_value_is_followed_through_several_calls_and_a_file(tmp_path):
    weakl.add_features(DATA, {"mean": Rolling("load", "1d")}).to_parquet(tmp_path / "rows")
    frame = pd.read_parquet(tmp_path / "rows")
    assert is_called_unknown(ESTIMATORS["additive"](), weakl.add_features(frame, {"x": Lag("mean", "6h")}))
    assert not is_called_unknown(ESTIMATORS["additive"](), weakl.add_features(frame, {"x": Lag("mean", "1d")}))


@pytest.mark.parametrize(("lag", "unknown"), [("1d", True), ("2d", False)])
def test_a_lag_of_the_coming_hours_reaches_that_much_less_far_back(lag, unknown):
    frame = weakl.add_features(DATA, {"soon": weakl.Coming("load", "12h"), "x": Lag("soon", lag)})
    assert is_called_unknown(ESTIMATORS["additive"](), frame) == unknown


@pytest.mark.parametrize("step", ["7D", "MS"])
@pytest.mark.parametrize("lag", ["latest", "newest"])
def test_the_row_before_is_known_to_a_hierarchy_of_weeks_or_months(step, lag):
    rows = DATA[:60].assign(time=pd.date_range("2015-01-01", periods=60, freq=step))
    assert not is_called_unknown(ESTIMATORS["hierarchical"](), weakl.add_features(rows, {"x": Lag("load", lag)}))


STRAY = DATA.assign(time=np.append(DATA["time"][:-1].to_numpy("datetime64[us]"), np.datetime64("9999-01-01")))
SPACED = DATA.assign(a=["x y", "x"] * 120, b=["z", "y z"] * 120)
STILL = weakl.Differential("load", [(1, {"time": 1})])
LABELS = pd.DataFrame({"meter": ["m", "n"], "state": ["a/b", "a"], "city": ["c", "b/c"]})
MANY_SLOTS = pd.DataFrame({"load": np.arange(100_001.0)}).eval("temperature = load").eval("meter = load")


@pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: weakl.HierarchicalModel(PAIR, lags=10**9).fit(DATA), "from 0 to 2,000"),
        (lambda: weakl.HierarchicalModel(PAIR, terms=Linear("lag_99999999999")).fit(DATA), "only 0 rows"),
        (lambda: weakl.HierarchicalModel(PAIR, lags=1, ridge=np.nan).fit(DATA), "`ridge`"),
        (lambda: weakl.HierarchicalModel(PAIR, lags=2).fit(STRAY), "jumps from 2021-03-01 12:00:00 to 9999"),
        (lambda: weakl.HierarchicalModel(PAIR, terms=Fourier("lag_1", modes=1200)).fit(DATA), "each of 2 nodes"),
        (lambda: AdditiveModel(Fourier("temperature", modes=4000)).fit(DATA), "8,001 columns for 60 rows"),
        (lambda: weakl.GeneralModel(dict.fromkeys(PAIR.bottom, Fourier("time", modes=1200))).fit(DATA), "240 rows"),
        (lambda: weakl.GeneralModel({"load": Fourier("time", modes=4000)}, constraints=[STILL]).fit(DATA), "240 rows"),
        (lambda: OnlineModel(LINE, Drift("level", modes=4000)).fit(DATA), "fewer `modes`"),
        (lambda: AdditiveModel(Linear("temperature"), split_by="meter").fit(MANY_SLOTS), "100,001 slots"),
        (lambda: weakl.bootstrap_errors([1, 2], [2, 3], block=1, resamples=10**9), "`resamples`"),
        (lambda: weakl.bootstrap_errors([1, 2], [2, 3], block=1, level=95), "`level`"),
        (lambda: weakl.simulated_load(10**9), "`days`"),
        (lambda: weakl.simulated_load(10**4, "1s"), "longer `step`"),
        (lambda: Linear("x", penalty=1e300), "math.inf"),
        (lambda: Linear("x", by="u", by_kind="categorical"), "Did you mean `category`"),
        (lambda: AdditiveModel(Linear("time"), exclude=[("2021-02-01", "2021-01-01")]).fit(DATA), "no period"),
        (lambda: OnlineModel(LINE, [Drift("level"), Drift("level", modes=1)]).fit(DATA), "two drifts"),
        (lambda: AdditiveModel(Linear("time", name="intercept")).fit(DATA).effects(DATA), "named `intercept`"),
        (lambda: AdditiveModel(Linear("time"), split_by="load").fit(DATA), "both name the column `load`"),
        (lambda: AdditiveModel(Linear("time"), split_by=["a", "b"]).fit(SPACED), "two slots the name `x y z`"),
        (lambda: weakl.add_features(DATA.set_index("time"), {"time": weakl.Weekday()}), "features.time"),
        (lambda: Hierarchy.from_prefixes(["aa", "ba"], {"total": 1}), "the level `total`"),
        (lambda: Hierarchy.from_labels(LABELS, ["meter"], "meter"), "different columns"),
        (lambda: Hierarchy.from_matrix(pd.DataFrame(1, ["all", "a"], ["a", "b"])), "`a` names both"),
    ],
)
def test_absurd_sizes_and_colliding_names_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_labels_that_join_to_one_name_are_refused():
    more = pd.DataFrame({"meter": ["o", "p"], "state": ["a", "a/b"], "city": ["c", "d"]})
    with pytest.raises(InputError, match="two nodes one name"):
        Hierarchy.from_labels(pd.concat([LABELS, more]), ["state", "city"], "meter")


def test_levels_listed_bottom_up_are_put_in_order():
    table = pd.DataFrame({"meter": list("abcdef"), "city": list("PPQRRS"), "state": list("XXXYYY")})
    with pytest.warns(weakl.WeaklWarning, match="taken as state, city"):
        found = Hierarchy.from_labels(table, ["city", "state"], "meter")
    assert found == Hierarchy.from_labels(table, ["state", "city"], "meter")
