"""Gather the sites' forecasts into one issue of the fleet."""

from __future__ import annotations

import dataclasses
import functools
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.fleet.settings import SITE
from weakl.fleet.site_table import SiteFacts
from weakl.runs.fleet.crew import Crew
from weakl.runs.fleet.index import Index
from weakl.runs.fleet.morning_tasks import Answer, Errand, Wishes, for_the_same_issue, forecast_site
from weakl.runs.fleet.site_job import SiteJob
from weakl.runs.fleet.tables import TableForm
from weakl.runs.fleet.totals import totals_form
from weakl.service.sums.totals import Group, Sum, groups_of

FRESHEST_SHARE = 0.1
"""The fleet issues as of the newest data that this share of its sites has, so one wrong stamp does not move it."""

Sums = defaultdict[Group, tuple[Sum, Sum]]
"""For each total: its past, and the rows of this issue."""


@dataclass(frozen=True)
class Issue:
    """`days` and `totals` are empty unless they were wished for."""

    forecasts: pd.DataFrame
    days: pd.DataFrame
    totals: pd.DataFrame
    answers: list[Answer]


class Issuer:
    def __init__(self, index: Index, wishes: Wishes) -> None:
        self._index, self._wishes = index, wishes
        self._answers: dict[str, Answer] = {}
        # By the moment of issue, which is not settled until all sites have answered.
        self._sums: defaultdict[object, Sums] = defaultdict(lambda: defaultdict(lambda: (Sum(), Sum())))

    def issue(self, crew: Crew, errands: Sequence[Errand]) -> Issue:
        """A site whose meter is late, or that the data leaves out, is then forecast for the same rows as the others."""
        task = functools.partial(forecast_site, wishes=self._wishes)
        for answer in crew(task, self._asking(errands)):
            self._take(answer)
        lead = self._lead() if errands[0].at is None else None
        if lead is not None:
            stragglers = [for_the_same_issue(errand, lead) for errand in errands if self._lags(errand, lead)]
            for answer in crew(task, stragglers):
                first = self._answers[answer.site]
                if first.problem and not answer.problem:
                    answer.warnings.append(f"It is forecast for the rows of the others, although {first.problem}")
                self._take(answer)
        answers = [self._answers[errand.site] for errand in errands]
        made = [answer for answer in answers if answer.problem is None]
        moments = list(self._sums) if lead is None else [_moment(lead)]
        return Issue(
            self._stacked(made, "forecasts"), self._stacked(made, "days"), self._totals(moments, made), answers
        )

    def _asking(self, errands: Sequence[Errand]) -> Sequence[Errand]:
        """Where the data's empty rows say what to forecast, a site without rows waits to see those of the others."""
        absent = [errand for errand in errands if not errand.share.sources[0]]
        has_leads = SiteJob(self._index.content).parse().layout().availability.has_leads
        if has_leads or errands[0].at is not None or len(absent) == len(errands):
            return errands
        for errand in absent:
            self._take(Answer(errand.site, problem="the data has no rows of it.", is_refusal=True))
        return [errand for errand in errands if errand.share.sources[0]]

    def _take(self, answer: Answer) -> None:
        track, wanted = answer.track, answer.wanted
        self._answers[answer.site] = dataclasses.replace(answer, track=None, wanted=None)
        if track is None or wanted is None or answer.problem or answer.site in self._index.odd_steps:
            return
        past = track[track.ticks < track.ticks[wanted].min()]
        present = dataclasses.replace(track[wanted], keys=track.ticks[wanted])
        labels = self._index.table.get(answer.site, SiteFacts()).labels
        for group in groups_of(labels, self._index.fleet.totals):
            for summed, part in zip(self._sums[_moment(answer.forecasts)][group], (past, present), strict=True):
                summed.add(part)

    def _lead(self) -> pd.DataFrame | None:
        """The forecasts of a site that the others should follow."""
        answers = (self._answers[site] for site in sorted(self._answers))
        tables = [answer.forecasts for answer in answers if answer.forecasts is not None and not answer.problem]
        if not tables:
            return None
        if "issued" in tables[0]:
            return sorted(tables, key=lambda table: table["issued"].iloc[0], reverse=True)[
                int(FRESHEST_SHARE * len(tables))
            ]
        ((usual, _),) = Counter(map(_extent, tables)).most_common(1)
        return next(table for table in tables if _extent(table) == usual)

    def _lags(self, errand: Errand, lead: pd.DataFrame) -> bool:
        answer = self._answers[errand.site]
        if answer.problem is not None:
            return answer.is_refusal and not self._wishes.strict
        return _moment(answer.forecasts) != _moment(lead)

    def _stacked(self, answers: Sequence[Answer], name: str) -> pd.DataFrame:
        form = TableForm((), self._index.in_utc)
        tables = [
            form.labelled(answer.site, table) for answer in answers if (table := getattr(answer, name)) is not None
        ]
        if not tables:
            return pd.DataFrame()
        columns = max((list(table) for table in tables), key=len)
        stacked = pd.concat(tables, ignore_index=True)
        stacked = stacked[[*columns, *stacked.columns.difference(columns)]]
        if (in_data := self._index.fleet.site_column) not in stacked:
            stacked.insert(1, in_data, stacked[SITE])
        return stacked

    def _totals(self, moments: Sequence[object], made: Sequence[Answer]) -> pd.DataFrame:
        if not self._wishes.totals or not made:
            return pd.DataFrame()
        assert made[0].forecasts is not None
        zone = "UTC" if self._index.in_utc else made[0].forecasts["time"].dt.tz
        form = totals_form(SiteJob(self._index.content).parse(), zone)
        tables = []
        for moment in moments:
            for group, sums in sorted(self._sums[moment].items(), key=lambda item: item[0].rank):
                past, present = (summed.total() for summed in sums)
                shown = np.arange(len(past.track) + len(present.track)) >= len(past.track)
                tables.append(form.table(group, past.followed_by(present), shown).drop(columns="actual"))
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()


def _moment(forecasts: pd.DataFrame | None) -> pd.Timestamp | None:
    return forecasts["issued"].iloc[0] if forecasts is not None and "issued" in forecasts else None


def _extent(forecasts: pd.DataFrame) -> tuple[object, ...]:
    return forecasts["time"].min(), forecasts["time"].max(), len(forecasts)
