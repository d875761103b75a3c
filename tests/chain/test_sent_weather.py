"""Intervals learn from the weather that forecasts were sent with, and nothing else does."""

import copy
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.chain.kit import data, sharp_job
from weakl.chain.spec import LEAD_FREE_BASE, WEATHER_ERROR
from weakl.data import clock

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")]

FRAME, START, MORNINGS = data(300), 240, 16


def day(first, count=1):
    return FRAME[4 * first : 4 * (first + count)]


def expected_weather(first, count):
    """It is off for whole days, and further with each day of lead."""
    coming = day(first, count).drop(columns="load")
    errors = np.random.default_rng(first).normal(0, 3 + 2 * np.arange(count)).repeat(4)
    return coming.assign(temperature=coming["temperature"] + errors)


def widths(table):
    return (table["q95"] - table["q05"]).to_numpy()


@pytest.fixture(scope="module", params=[2, None], ids=["two days ahead", "listed rows"])
def served(request, tmp_path_factory):
    """The days of an issue, a folder whose forecasts have been sent, and the same model without any."""
    folder, ahead = tmp_path_factory.mktemp("sent"), request.param
    job = sharp_job(data={"ahead": f"{ahead}d"} if ahead else {}, kalman=None)
    weakl.run(job, folder, data=day(0, START), workers=1)
    model = weakl.load_model(folder)
    quiet = copy.deepcopy(model)
    quiet.update(day(START, MORNINGS))
    for today in range(START, START + MORNINGS):
        model.forecast(expected_weather(today, ahead or 1))
        model.update(day(today))
    model.save(folder)
    return ahead or 1, folder, quiet, job


def test_the_intervals_widen_with_the_lead_and_no_forecast_moves(served):
    count, folder, quiet, _ = served
    coming = expected_weather(START + MORNINGS, count)
    found, before = (own.forecast(coming, archive=False) for own in (weakl.load_model(folder), quiet))
    np.testing.assert_allclose(found["forecast"], before["forecast"], rtol=1e-9)
    ratios = (widths(found) / widths(before)).reshape(count, 4).mean(axis=1)
    assert ratios[0] > 1.2 and (np.diff(ratios) > 0).all()
    found, before = (own.forecast_days(coming, archive=False) for own in (weakl.load_model(folder), quiet))
    assert (found.eval("energy_q95 - energy_q05") > 1.3 * before.eval("energy_q95 - energy_q05")).all()


def test_the_weathers_error_is_that_of_the_form_on_the_weather_that_was_sent(served):
    count, folder, *_ = served
    model, last = weakl.load_model(folder), START + MORNINGS - 2
    start, end = clock.ticks(pd.DatetimeIndex(day(last, 2)["time"]))[[0, 4 * count - 1]]

    def replayed(block):
        replay = block.replayed(start, end + 1)
        return replay, (replay.ticks >= start) & ((replay.rows.issued == start) | (count == 1))

    true, rows = replayed(model._model)
    model.update(expected_weather(last, count))
    sent, _ = replayed(model._model)
    expected = (sent.record[LEAD_FREE_BASE] - true.record[LEAD_FREE_BASE])[0, rows]
    assert np.abs(expected).max() > 1
    np.testing.assert_allclose(true.record[WEATHER_ERROR][0, rows], expected, atol=1e-6)


def test_the_lesson_outlives_an_undo_and_another_run(served, tmp_path):
    count, folder, _, job = served
    model, coming = weakl.load_model(folder), expected_weather(START + MORNINGS, count)
    expected = widths(model.forecast(coming, archive=False))
    model.undo(model.undo(3))
    np.testing.assert_allclose(widths(model.forecast(coming, archive=False)), expected, rtol=1e-7)
    revised = day(0, START).copy()
    revised.loc[0, "load"] += 1e-3
    again = weakl.run(job, shutil.copytree(folder, tmp_path / "again"), data=revised, workers=1, overwrite=True).model
    np.testing.assert_allclose(widths(again.forecast(coming, archive=False)), expected, rtol=0.02)


def test_a_model_without_a_folder_learns_too_but_not_from_a_trial(served):
    count, _, quiet, _ = served
    today, found = START + MORNINGS, []
    for options in (None, {"archive": False}, {}):
        model = copy.deepcopy(quiet)
        model._service.folder = None
        if options is not None:
            model.forecast(expected_weather(today, count), **options)
        model = pickle.loads(pickle.dumps(model))
        model.update(day(today))
        found.append(widths(model.forecast(expected_weather(today + 1, count), archive=False)))
    assert (found[0] == found[1]).all() and (found[2] > found[0]).all()
