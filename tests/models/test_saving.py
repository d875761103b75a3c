"""Every setting that an estimator accepts survives saving, whatever type Python gave it."""

import datetime
import fractions
import math
import types
import zoneinfo

import numpy as np
import pandas as pd
import pytest
from dateutil import tz

import weakl
from weakl import Categorical, Drift, Fourier, Linear
from weakl.numerics.terms import term_from_dict

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")

DATA = weakl.simulated_load(50, "12h")
DATA = DATA.assign(
    time=DATA["time"].dt.tz_localize("UTC"),
    day=DATA["time"].dt.day_name(),
    odd=DATA.index % 2,
    north=DATA["load"].round(-1),
    south=DATA["load"].round(-2),
)


class Draw:
    """Each method gives its value in one of the types that users write it in."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def one_of(self, *options):
        return options[self.random.integers(len(options))]

    def whole(self, value):
        return self.one_of(int, np.int64, np.int8)(value)

    def number(self, value):
        return self.one_of(float, np.float32, np.float64, fractions.Fraction)(value)

    def penalty(self):
        return self.one_of(self.number(0.25), self.whole(2), math.inf, np.float32("inf"))

    def flag(self):
        return self.one_of(True, False, np.True_, np.False_)

    def listed(self, *values):
        return self.one_of(list, tuple, np.array, pd.Index)(values)

    def table(self, **values):
        return self.one_of(dict, types.MappingProxyType, pd.Series)(values)

    def days(self, count):
        return self.one_of(f"{count}d", datetime.timedelta(count), pd.Timedelta(days=count))

    def zone(self):
        return self.one_of(
            None,
            "Asia/Tokyo",
            zoneinfo.ZoneInfo("Europe/Paris"),
            tz.gettz("Europe/Paris"),
            datetime.UTC,
            tz.tzoffset(None, 19_800),
            datetime.timezone(datetime.timedelta(hours=-3), "west"),
        )

    def terms(self):
        terms = [
            Fourier(
                self.one_of("temperature", np.str_("temperature"), self.listed("temperature")),
                modes=self.whole(2),
                smoothness=self.number(1.5),
                penalty=self.penalty(),
                bounds=self.one_of(None, {"temperature": self.listed(-20, 30)}, {"temperature": range(-20, 31, 50)}),
            ),
            Fourier("time", modes=1, period=self.one_of(self.days(7), self.number(7), self.table(time=7))),
            Linear("temperature", name="slope", raw=self.flag(), by=self.listed("odd"), penalty=self.penalty()),
            Categorical(self.listed("day", "odd"), penalty=self.penalty()),
        ]
        return self.one_of(list, tuple, iter)(terms)

    def additive(self):
        date = self.one_of(
            str,
            pd.Timestamp,
            np.datetime64,
            datetime.date.fromisoformat,
            lambda day: pd.Timestamp(day, tz="Asia/Tokyo"),
        )
        return weakl.AdditiveModel(
            self.terms(),
            split_by=self.one_of("none", self.listed("time_of_day"), self.listed("time_of_day", "odd")),
            timezone=self.zone(),
            exclude=self.one_of(list, tuple, iter)([(date("2021-01-05"), date("2021-01-09"))]),
        )

    def memory(self):
        timing = self.one_of({"horizon": self.days(2)}, {"issue_time": self.one_of("08:00", datetime.time(8))})
        return {"window": self.days(10), "forgetting": self.one_of(None, self.days(4)), **timing}

    def online(self):
        drifts = [
            Drift("level", modes=self.whole(1), penalty=self.one_of(np.float32(0.5), 2, math.inf)),
            Drift("weather", modes=0, smoothness=np.float32(1), terms=self.listed("temperature", "slope")),
        ]
        intraday = self.one_of(None, self.penalty())
        return weakl.OnlineModel(self.additive(), self.one_of(list, iter)(drifts), intraday=intraday, **self.memory())

    def combination(self):
        return weakl.CombinationModel(
            self.listed("north", "south"),
            timezone=self.zone(),
            modes=self.whole(1),
            smoothness=self.number(1),
            penalty=self.one_of(self.penalty(), self.table(north=math.inf, south=np.float32(0.5))),
            **self.memory(),
        )

    def general(self):
        curve = Fourier("temperature", modes=self.whole(1))
        shares = self.one_of(self.listed(1, 2), range(1, 3), self.table(south=2, north=1))
        constraints = [
            weakl.Transfer(self.listed("north", "south"), shares, penalty=self.penalty()),
            weakl.Differential(
                "north",
                [(self.number(1), self.table(temperature=self.whole(2)))],
                domain={"temperature": self.listed(0, 2)},
                penalty=self.number(2),
            ),
        ]
        return weakl.GeneralModel(
            {"north": curve, np.str_("south"): iter([curve]), "load": self.terms()},
            constraints=self.one_of(list, iter)(constraints),
            loss_matrix=self.one_of(None, np.eye(3, dtype=int), pd.DataFrame(np.eye(3))),
            intercept=self.flag(),
        )

    def hierarchical(self):
        upper = [("all", "total", self.table(north=self.whole(1), south=np.float32(0.5)))]
        return weakl.HierarchicalModel(
            weakl.Hierarchy(self.listed("north", "south"), upper),
            "weakl_t",
            lags=self.whole(2),
            terms=self.terms(),
            intercept=self.flag(),
            ridge=self.number(0.5),
            weights=self.one_of(range(1, 3), self.listed(1, 2), self.table(total=2)),
            transfer=self.number(4),
            transfer_weights=self.table(north=self.whole(1), south=np.float32(2)),
        )


@pytest.mark.parametrize("kind", ["additive", "online", "combination", "general", "hierarchical"])
def test_a_saved_estimator_predicts_and_refits_as_it_did(kind, tmp_path):
    for seed in range(8):
        model = getattr(Draw(seed), kind)().fit(DATA[:80])
        expected = model.predict(DATA[80:])
        assert expected.notna().all(axis=None)
        model.save(tmp_path)
        loaded = weakl.load_model(tmp_path, type(model))
        assert loaded.predict(DATA[80:]).equals(expected)
        assert loaded.fit(DATA[:80]).predict(DATA[80:]).equals(expected)


def test_a_term_equals_itself_read_back():
    for seed in range(30):
        for term in Draw(seed).terms():
            assert term_from_dict(term.to_dict()) == term


def test_a_model_of_another_class_than_expected_is_refused(tmp_path):
    Draw(0).additive().fit(DATA).save(tmp_path)
    with pytest.raises(weakl.InputError, match="AdditiveModel, not GeneralModel"):
        weakl.load_model(tmp_path, weakl.GeneralModel)
