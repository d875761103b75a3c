"""The transfer constraint, and what a young site may see of the others."""

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.fleet.fleets import job, long, of_site, run, site
from weakl.data.fleet.donors import Donors, load_shapes
from weakl.data.layout import Layout
from weakl.data.slot_rows import split_rows
from weakl.fitting.site_job import SiteJob
from weakl.numerics.models.additive.fit import AdditiveFit
from weakl.numerics.models.additive.transfer import Prior
from weakl.numerics.terms import as_terms


@pytest.mark.parametrize("pull", [0.5, 30.0])
def test_a_prior_is_the_obvious_least_squares(pull):
    terms = as_terms([weakl.Fourier("temperature", modes=4, penalty=1e-3)])
    layout = Layout("load", split_by="none", step="12h")
    (old,), (young,) = (split_rows(rows, layout, ["temperature"]) for rows in (site("a"), site("b", 1.2, 100, 104)))
    prior = Prior(AdditiveFit.of(terms, old), pull)
    found = prior.solving(prior.sums(young, np.arange(len(young))))
    design, count = prior.fit.design, prior.fit.design.width
    matrix = [
        design.matrix(young.columns),
        np.diag(np.sqrt(len(young) * design.penalties())),
        pull**0.5 * np.eye(count)[1:],
    ]
    target = [young.target, np.zeros(count), pull**0.5 * prior.fit.coefficients[1:]]
    expected = np.linalg.lstsq(np.vstack(matrix), np.concatenate(target))[0]
    np.testing.assert_allclose(found.coefficients, expected, rtol=1e-7, atol=1e-7)


@pytest.mark.slow
def test_borrowing_helps_and_reads_nothing_of_the_others_future(tmp_path):
    """The others have seen a spring before, and the young site has not."""
    series = weakl.simulated_load(700, "12h").query("time < '2022-05-31'")
    old = long(series.assign(site="a"), series.assign(site="b", load=2 * series["load"] + series["temperature"]))
    young = series.assign(site="young", load=series["load"] / 10).query("time >= '2022-03-28'")
    spans = {"train": ["2021-01-03", "2022-04-01"], "validation": ["2022-04-01", "2022-04-25"]}
    later = job(periods=spans | {"test": ["2022-04-25", "2022-05-31"]})
    borrowed = run(later, tmp_path / "borrowed", long(old, young))
    alone = run(later | {"fleet": {"borrow": False}}, tmp_path / "alone", long(old, young))
    ours, theirs = (done.sites.set_index("site").loc["young"] for done in (borrowed, alone))
    assert (ours["status"], theirs["status"]) == ("borrowed", "short") and ours["mae"] < theirs["mae"]
    other_future = old.assign(load=old["load"].where(old["time"] < "2022-04-25", 1.3 * old["load"]))
    again = run(later, tmp_path / "again", long(other_future, young))
    pd.testing.assert_frame_equal(*(of_site(done.forecasts, "young") for done in (borrowed, again)), check_exact=True)


def test_the_nearest_donors_have_the_same_shape_at_any_size():
    wall = pd.date_range("2021-01-01", "2021-03-01", freq="h")
    day, night = (2 + sign * np.cos(2 * np.pi * wall.hour.to_numpy() / 24) for sign in (-1, 1))
    shapes = load_shapes(wall, np.array([night, 50 * day, day]))
    donors = Donors(["night", "day", "other step"], ["1h", "1h", "30min"], shapes)
    (in_summer,) = load_shapes(wall + pd.Timedelta(days=150), 0.1 * day[None])
    assert donors.nearest(in_summer, "1h") == ["day", "night"]


def test_a_site_fitted_alone_does_without_what_needs_a_year():
    features = {"year": {"kind": "time_of_year"}, "holiday": {"kind": "holiday", "share": True}}
    terms = {"season": {"kind": "fourier", "column": "year"}, "trend": {"kind": "linear", "column": "time"}}
    drifts = {"terms": {"level": {}, "season": {}, "both": {"terms": ["season", "weekday"]}}}
    whole = job(features=features, terms=terms | {"holiday": {"kind": "linear"}}, online=drifts)
    short = SiteJob(whole).without_yearly_terms().job
    assert list(short.terms) == ["yesterday", "weekday", "temperature", "holiday"]
    assert short.features["holiday"] == {"kind": "holiday"}
    assert short.online.terms == {"level": {}, "both": {"terms": ["weekday"]}}


def test_a_borrower_is_fitted_again_once_its_donor_has_changed(tmp_path):
    old, young = site("old"), site("young", 0.1, first=88)
    before = of_site(run(job(), tmp_path / "run", long(old, young)).forecasts, "young")
    changed = long(old.eval("load = load + 20 * temperature"), young)
    again, fresh = (of_site(run(job(), tmp_path / name, changed).forecasts, "young") for name in ("run", "fresh"))
    pd.testing.assert_frame_equal(again, fresh, check_exact=True)
    assert not np.allclose(again["forecast"], before["forecast"], rtol=1e-3)
