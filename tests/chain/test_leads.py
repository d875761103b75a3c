"""Days ahead, from weather forecasts as they were issued."""

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.chain import kit
from tests.support import cli, run
from weakl import InputError
from weakl.data.vintages import Vintages

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")

DATA = kit.data(315, "1h", kit.ZONE)[::3].reset_index(drop=True)
ARCHIVE = kit.vintages(DATA[:-8], "2021-07-01", days_ahead=3, bias=2.0)
RULE = {"issue_time": ["06:00", "18:00"], "ahead": "4d", "delay": "2h", "timezone": kit.ZONE, "split_by": "none"}
HOURS = {"hour": {"kind": "fourier", "column": "time", "period": "1d", "modes": 3}}


def local(text):
    return pd.Timestamp(text, tz=kit.ZONE)


def job(folder, archive=ARCHIVE):
    return kit.joining(kit.full_job(data=RULE, terms=HOURS, kalman=None), archive, folder, available_after="4h")


@pytest.fixture(scope="module")
def backtest(tmp_path_factory):
    folder = tmp_path_factory.mktemp("leads")
    run(job(folder), folder / "run", DATA)
    return folder / "run"


def issue_of(table, at):
    return table[table["issued"] == at].reset_index(drop=True)


def test_each_issue_covers_its_span_across_a_clock_change(backtest):
    table = weakl.load_run(backtest).forecasts
    found = issue_of(table, local("2021-10-29 06:00"))
    expected = DATA["time"][
        DATA["time"].between(local("2021-10-29 06:00"), local("2021-11-02 06:00"), inclusive="left")
    ]
    assert found["time"].tolist() == expected.tolist()
    assert (found["lead_hours"] == (found["time"] - found["issued"]).dt.total_seconds() / 3600).all()
    assert table["issued"].min() == local(f"{kit.TEST_START} 06:00") and table[kit.OUTPUTS].notna().all(axis=None)


@pytest.mark.parametrize("at", ["2021-08-15 06:00", "2021-09-05 18:00", "2021-10-30 06:00"])
def test_a_past_issue_is_the_backtests(backtest, at):
    expected = issue_of(weakl.load_run(backtest).forecasts, local(at))
    found = weakl.load_model(backtest).forecast(at=at, contributions=True)
    np.testing.assert_allclose(found[kit.OUTPUTS], expected[kit.OUTPUTS], rtol=1e-8)
    np.testing.assert_allclose(found.filter(regex="^intercept|^effect_|_correction$").sum(axis=1), found["forecast"])
    days = issue_of(pd.read_parquet(backtest / "days.parquet"), local(at))
    found = weakl.load_model(backtest).forecast_days(at=at)
    pd.testing.assert_frame_equal(found, days[found.columns], rtol=1e-8)


@pytest.mark.slow
def test_mornings_with_only_what_has_been_published_equal_the_backtest(backtest, tmp_path):
    def published(at, since):
        rows = DATA[(DATA["time"] + pd.Timedelta(hours=5) <= at) & (DATA["time"] > since - pd.Timedelta(hours=9))]
        return rows, ARCHIVE[(ARCHIVE["issued"] + pd.Timedelta(hours=4)).between(since, at)]

    expected, before = weakl.load_run(backtest).forecasts, local("2021-08-31 06:00")
    rows, archive = published(before, local("2020-01-01"))
    model = run(job(tmp_path, archive), tmp_path / "run", rows).model
    for at in pd.date_range(local("2021-08-31 18:00"), periods=14, freq="12h"):
        rows, archive = published(at, before)
        archive.to_csv(tmp_path / "new.csv", index=False)
        model.update(rows, join=tmp_path / "new.csv")
        model.save(tmp_path / "model")
        model, before = weakl.load_model(tmp_path / "model"), at
        found = model.forecast(at=at)
        np.testing.assert_allclose(found[kit.OUTPUTS], issue_of(expected, at)[kit.OUTPUTS], rtol=1e-8)
        assert found["quality"].tolist() == issue_of(expected, at)["quality"].tolist()
    newest = model.forecast()
    assert newest["issued"].unique().tolist() == [
        max(rows["time"].max() + pd.Timedelta(hours=5), archive["issued"].max() + pd.Timedelta(hours=4))
    ]
    assert len(newest) == 32 and newest[kit.OUTPUTS].notna().all(axis=None)


def test_leads_beyond_the_weather_are_marked_and_wider(backtest):
    found = weakl.load_run(backtest)
    table = found.forecasts[found.forecasts["time"] < local("2021-10-31")]
    assert table["quality"][table["lead_hours"] < 60].eq("ok").all()
    assert table["quality"][table["lead_hours"] > 72].eq("filled temperature").all()
    widths = [lead["intervals"]["width"]["90"] for lead in found.summary["by_lead"]]
    assert len(widths) == 4 and widths[3] > 1.3 * widths[0] and not found.summary["weather_ahead"]
    first = found.forecasts[found.forecasts["lead_hours"] < 24]
    assert found.summary["by_lead"][0]["forecast"]["mae"] == pytest.approx(
        (first["forecast"] - first["actual"]).abs().mean()
    )


def test_the_report_draws_any_past_issue(backtest):
    found, page = weakl.load_run(backtest), (backtest / "report.html").read_text()
    assert all(f'value="{issued:%Y-%m-%d %H:%M}"' in page for issued in found.forecasts["issued"].unique())
    maes = [lead["forecast"]["mae"] for lead in found.summary["by_lead"]]
    assert list(found.figures()["error_by_lead"].data[1].y) == maes


def test_a_days_quantiles_come_from_paths(backtest):
    table, days = weakl.load_run(backtest).forecasts, pd.read_parquet(backtest / "days.parquet")
    by_day = table.groupby(["issued", table["time"].dt.date])
    np.testing.assert_allclose(days["energy"], 3 * by_day["forecast"].sum())
    np.testing.assert_allclose(days["actual_peak"], by_day["actual"].max())
    assert days["peak_time"].tolist() == table["time"][by_day["forecast"].idxmax()].tolist()
    whole = (days["hours"] == 24).to_numpy()
    summed = 3 * (by_day["q95"].sum() - by_day["q05"].sum()).to_numpy()
    assert ((days["energy_q95"] - days["energy_q05"]) / summed)[whole].median() < 0.9
    for name in ("energy", "peak"):
        assert 0.75 < days[f"actual_{name}"].between(days[f"{name}_q05"], days[f"{name}_q95"])[whole].mean() < 0.97


def expected_inputs(folder, archive, feature):
    """The job that forecasts a load equal to one feature of the weather, so that its forecasts show that input."""
    frame = kit.data(260)
    frame["load"] = weakl.add_features(frame, {"input": feature})["input"].bfill()
    simple = kit.full_job(data={"issue_time": "00:00", "ahead": "3d"})
    simple = {name: simple[name] for name in ("data", "periods")}
    simple |= {"features": {"input": feature.to_dict()}, "terms": {"input": {"kind": "linear", "penalty": 1e-14}}}
    return frame, run(kit.joining(simple, archive(frame), folder), folder / "run", frame)


FEATURES = [
    weakl.Smooth("temperature", "18h"),
    weakl.Smooth("temperature", "2d", same_time_of_day=True),
    weakl.Rolling("temperature", "30h", "max"),
    weakl.Rolling("temperature", "2d"),
    weakl.Lag("temperature", "1d"),
]


@pytest.mark.parametrize("feature", FEATURES, ids=repr)
@pytest.mark.slow
def test_features_continue_from_observations_into_the_vintage(feature, tmp_path):
    """The archive holds one vintage, so there is no bias to learn. Earlier issues read what was observed."""
    issued = pd.Timestamp("2021-09-01")

    def archive(frame):
        return kit.vintages(frame, issued)[:12]

    frame, found = expected_inputs(tmp_path, archive, feature)
    spliced = pd.concat([frame[frame["time"] < issued], archive(frame)], ignore_index=True)
    expected = weakl.add_features(spliced, {"input": feature})["input"][-12:]
    np.testing.assert_allclose(issue_of(found.forecasts, issued)["additive"], expected, rtol=1e-7)
    earlier = found.forecasts[found.forecasts["issued"] < issued]
    np.testing.assert_allclose(earlier["additive"], earlier["actual"], rtol=1e-7)
    assert found.summary["weather_ahead"] == {"temperature": pytest.approx(100 * len(earlier) / len(found.forecasts))}


@pytest.mark.slow
def test_the_bias_of_the_weather_is_learnt_by_lead(tmp_path):
    def archive(frame):
        exact = kit.vintages(frame, "2021-01-01").merge(
            frame[["time", "temperature"]], on="time", suffixes=("_noisy", "")
        )
        return exact.assign(temperature=exact["temperature"] + 3 * (exact["time"] - exact["issued"]).dt.days)

    table = expected_inputs(tmp_path, archive, weakl.Rolling("temperature", "6h"))[1].forecasts
    left = (table["additive"] - table["actual"]).groupby(table["lead_hours"] // 24).mean()
    assert abs(left[0]) < 1e-6 and 0 < left[1] < 0.25 * 3 and 0 < left[2] < 0.25 * 6


def test_one_vintage_in_a_column_of_its_own(tmp_path):
    frame = kit.data(260)
    frame["expected"] = (frame["temperature"] + np.random.default_rng(0).normal(0, 2, len(frame)))[900:]
    errors = {}
    for name, keys in {"observed": {}, "forecast": {"forecasts": {"temperature": "expected"}}}.items():
        found = run(kit.full_job(data=keys), tmp_path / name, frame)
        errors[name] = found.summary["forecast"]["test"]["rmse"], found.summary["weather_ahead"]
    assert errors["forecast"][0] > 1.05 * errors["observed"][0]
    assert (errors["observed"][1], errors["forecast"][1]) == ({"temperature": 100}, {})


def test_the_newest_available_vintage_is_that_of_a_plain_search():
    random = np.random.default_rng(0)
    pairs = np.unique(random.integers(0, 30, (300, 2)), axis=0)
    vintages = Vintages(pairs[:, 0], pairs[:, 1], np.arange(len(pairs), dtype=float))
    ticks, moments = random.integers(-2, 33, (2, 500))
    expected = [
        max(vintages.values[(vintages.ticks == tick) & (vintages.available <= moment)], default=np.nan)
        for tick, moment in zip(ticks, moments, strict=True)
    ]
    np.testing.assert_array_equal(vintages.newest(ticks, moments), expected)


@pytest.mark.parametrize(
    ("at", "message"), [("soon", "is not a time"), ("2021-02-01", "can issue from"), ("2030-01-01", "400 days")]
)
def test_a_time_that_cannot_be_issued_is_refused(backtest, at, message):
    with pytest.raises(InputError, match=message):
        weakl.load_model(backtest).forecast(at=at)


@pytest.mark.slow
def test_the_command_issues_rows_and_days(backtest, tmp_path):
    cli(
        "forecast",
        backtest,
        "--at",
        "2021-09-05 18:00",
        "--out",
        tmp_path / "rows.csv",
        "--days",
        tmp_path / "days.csv",
    )
    expected = issue_of(weakl.load_run(backtest).forecasts, local("2021-09-05 18:00"))
    np.testing.assert_allclose(pd.read_csv(tmp_path / "rows.csv")["q95"], expected["q95"], rtol=1e-8)
    assert pd.read_csv(tmp_path / "days.csv")["hours"].tolist() == [6, 24, 24, 24, 18]


def test_a_wild_vintage_gives_way_to_the_one_before(tmp_path):
    is_wild = ARCHIVE["issued"] == ARCHIVE["issued"][ARCHIVE["issued"] > local("2021-09-05")].min()
    wild = ARCHIVE.assign(temperature=ARCHIVE["temperature"].mask(is_wild, 280.0))
    found, expected = (
        run(job(tmp_path / name, archive), tmp_path / name / "run", DATA[: 8 * 255]).forecasts
        for name, archive in (("wild", wild), ("without", ARCHIVE[~is_wild]))
    )
    np.testing.assert_allclose(found[kit.OUTPUTS], expected[kit.OUTPUTS], rtol=1e-10)
