"""A cohort's fits, against each site's own slow solve."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import weakl
from tests.fleet.fleets import long, of_site, run
from tests.support import ridge, scaled, sobolev, waves
from weakl.chain.refits import FitPeriods, Fitting, Tools, Weighting
from weakl.chain.shared_refits import SharedRefitter, SplitTerms
from weakl.chain.tables import Refit
from weakl.data.clock import TICKS_PER_DAY as DAY
from weakl.data.slot_rows import Issues, SlotRows
from weakl.numerics.models.additive import cohort
from weakl.numerics.terms import as_terms

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")

SITES, ROWS, FITTED = 6, 400, 300
SHARED = weakl.Fourier("temperature", modes=3, penalty=1e-4)
TERMS = as_terms([SHARED, weakl.Linear("lag", penalty=0.01)])
PENALTIES = np.concatenate([[0], 1e-4 * sobolev(3), [0.01]])


def random_rows(seed, outliers):
    """Sites of any size: one whole, one with a long gap, and the others with scattered ones."""
    random, ticks = np.random.default_rng(seed), DAY * np.arange(ROWS)
    temperature, lags = random.uniform(-5, 30, ROWS), random.normal(size=(SITES, ROWS))
    temperature[:2] = -5, 30
    load = 20 + np.cos(temperature / 6) * random.normal(5, 2, (SITES, 1)) + 2 * lags + random.normal(size=lags.shape)
    load[random.random(load.shape) < outliers] += 300
    load[2:][random.random(load[2:].shape) < 0.1] = np.nan
    load[1, 50:170] = np.nan
    lags[3, ::17] = np.nan
    sizes = 10.0 ** random.uniform(-3, 6, (SITES, 1))
    rows = SlotRows(
        label="all",
        positions=np.arange(ROWS),
        columns={"temperature": temperature, "lag": sizes * lags},
        target=sizes * load,
        weights=np.ones(ROWS),
        included=np.ones(ROWS, bool),
        ticks=ticks,
        known_until=ticks - DAY,
        issues=Issues(ticks, ticks - DAY),
    )
    return rows, sizes[:, 0]


def cohort_forecasts(rows, weighting, starts=(FITTED,)):
    """Of the last fit, for all rows."""
    schedule = [Fitting(((0, 2**62),), start * DAY, fresh=start == starts[0]) for start in starts]
    refitter = SharedRefitter(SplitTerms.of(TERMS, [TERMS], {"lag"}), [], weighting, schedule, rows, Tools())
    return refitter.explain(refitter.fit(len(starts) - 1), np.arange(ROWS)).forecast


def own_system(rows, site):
    """A site's matrix on all rows, and the rows that it can be fitted on."""
    temperature, lag = rows.columns["temperature"], rows.columns["lag"][site]
    usable = ~np.isnan(lag + rows.target[site])
    first = usable & (np.arange(ROWS) < FITTED)
    curve = waves(scaled(temperature, temperature[:FITTED]) / 2, 3)
    return np.column_stack([np.ones(ROWS), curve, scaled(lag, lag[first])]), usable


def huber_fit(matrix, target, penalties, limit):
    def loss(theta):
        errors = np.abs(matrix @ theta - target)
        return np.where(errors < limit, errors**2, limit * (2 * errors - limit)).sum() + penalties @ theta**2

    def slope(theta):
        return 2 * matrix.T @ np.clip(matrix @ theta - target, -limit, limit) + 2 * penalties * theta

    return optimize.minimize(loss, np.zeros(matrix.shape[1]), jac=slope, options={"gtol": 1e-9}).x


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("tolerance", "within"), [(1e-22, 1e-7), (cohort.TOLERANCE, 0.05)])
def test_with_gaps_each_site_gets_its_own_least_squares(seed, tolerance, within, monkeypatch):
    """`within` is in units of the noise. The penalty counts the cohort's rows, whether or not the site has them."""
    monkeypatch.setattr(cohort, "TOLERANCE", tolerance)
    rows, sizes = random_rows(seed, outliers=0)
    found = cohort_forecasts(rows, Weighting(half_life=200 * DAY))
    weights = 0.5 ** ((FITTED - np.arange(ROWS)) / 200) * (np.arange(ROWS) < FITTED)
    for site, size in enumerate(sizes):
        matrix, usable = own_system(rows, site)
        penalties = PENALTIES * weights.sum() / weights[usable].sum()
        expected = matrix @ ridge(matrix[usable], rows.target[site, usable], penalties, weights[usable])
        assert np.sqrt(np.mean((found[site] - expected)[usable] ** 2)) < within * size


@pytest.mark.parametrize("seed", range(3))
def test_with_outliers_and_gaps_each_site_gets_its_own_huber_fit(seed):
    rows, sizes = random_rows(seed, outliers=0.03)
    robust, plain = (cohort_forecasts(rows, Weighting(robust=flag)) / sizes[:, None] for flag in (True, False))
    for site, size in enumerate(sizes):
        matrix, usable = own_system(rows, site)
        fitted = usable & (np.arange(ROWS) < FITTED)
        expected = matrix @ huber_fit(matrix[fitted], rows.target[site, fitted] / size, FITTED * PENALTIES, limit=2)
        assert np.sqrt(np.mean((robust[site] - expected)[usable] ** 2)) < 0.06
        assert np.sqrt(np.mean((plain[site] - expected)[usable] ** 2)) > 3


def test_a_refit_adds_its_new_rows_exactly():
    rows, _ = random_rows(0, outliers=0)
    matrix, _ = own_system(rows, 0)
    weights = 0.5 ** ((ROWS - 20 - np.arange(ROWS - 20)) / 200)
    expected = matrix @ ridge(matrix[:-20], rows.target[0, :-20], PENALTIES, weights)
    found = cohort_forecasts(rows, Weighting(half_life=200 * DAY), starts=(FITTED, 340, ROWS - 20))
    np.testing.assert_allclose(found[0], expected, rtol=1e-9)


def test_a_refit_holds_its_new_outliers_to_hubers_limit():
    rows, sizes = random_rows(1, outliers=0)
    rows.target[:, FITTED + 5 :: 20] += 1000 * sizes[:, None]
    found = cohort_forecasts(rows, Weighting(robust=True), starts=(FITTED, 350, ROWS - 1)) / sizes[:, None]
    for site, size in enumerate(sizes):
        matrix, usable = own_system(rows, site)
        expected = matrix @ huber_fit(matrix[usable], rows.target[site, usable] / size, ROWS * PENALTIES, limit=2)
        assert np.sqrt(np.mean((found[site] - expected)[usable] ** 2)) < 0.12


def test_a_cohorts_validation_period_has_one_refit():
    periods = FitPeriods((0, 700 * DAY), (700 * DAY, 1060 * DAY), 1060 * DAY)
    starts = [fitting.start // DAY for fitting in periods.schedule(Refit(every="60d"), 1200 * DAY, is_sparse=True)]
    assert starts == [700, 880, 1060, 1120, 1180]


def test_whole_sites_get_the_same_forecasts_together_as_alone(tmp_path):
    """Through the whole chain, with penalties that are given."""
    series = weakl.simulated_load(150, "12h")
    data = long(
        *(series.assign(site=str(size), load=size * series["load"] + series["temperature"] ** 2) for size in (1, 3))
    )
    job = {
        "data": {"time": "time", "target": "load"},
        "periods": {
            "train": ["2021-01-03", "2021-04-01"],
            "validation": ["2021-04-01", "2021-04-25"],
            "test": ["2021-04-25", "2021-05-31"],
        },
        "features": {"yesterday": {"kind": "lag", "column": "load", "lag": "1d"}, "weekday": {"kind": "weekday"}},
        "terms": {
            "yesterday": {"kind": "linear", "penalty": 0.01},
            "weekday": {"kind": "categorical", "penalty": 0.01},
            "temperature": {"kind": "fourier", "modes": 3, "penalty": 1e-4},
        },
        "refit": {"every": "10d", "half_life": "100d", "robust": False},
        "online": {"window": "30d", "terms": {"level": {"modes": 1, "penalty": 1}}},
        "intervals": {},
    }
    together, alone = (run(job | {"fleet": {"cohorts": flag}}, tmp_path / str(flag), data) for flag in (True, False))
    assert (together.summary["fleet"]["blocks"], alone.summary["fleet"]["blocks"]) == (1, 2)
    for name in ("1", "3"):
        pd.testing.assert_frame_equal(*(of_site(done.forecasts, name) for done in (together, alone)), rtol=1e-8)
