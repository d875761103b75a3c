"""The model of a fleet's run: all its sites, for every morning."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import tempfile
from collections.abc import Iterator, Sequence

import pandas as pd

from weakl.data.columns import as_names
from weakl.data.frames import as_frame, is_frame
from weakl.errors import InputError, RunError, listing, suggest, warn
from weakl.fleet.site_table import SiteFacts
from weakl.fleet.splitting import Splitter, site_name
from weakl.fleet.spool import Spool
from weakl.runs.fleet.crew import morning_crew
from weakl.runs.fleet.index import Index
from weakl.runs.fleet.issue import Issue, Issuer
from weakl.runs.fleet.morning_tasks import FITTED, STARTED, Answer, Errand, Wishes, update_site
from weakl.runs.fleet.site_job import SiteJob
from weakl.runs.fleet.site_model import open_site
from weakl.service.forecaster import Forecaster
from weakl.service.new_rows import NewData, Paths
from weakl.service.sums.fallback import Fallback
from weakl.storage.fleet_folder import site_model
from weakl.storage.location import Location, as_paths
from weakl.storage.model_file import Place, model_folder, sole_writer

MOST_WARNINGS = 10
Sites = str | Sequence[str]


class Fleet:
    """The models of a job with [fleet]. `weakl.load_model` and `Run.model` return one for such a run.

    They stay in their folder, and each is opened when it is needed. So `update` stores what it learns at once.

    Parameters
    ----------
    folder
        A path or a URI: the run folder, or its `model` folder.

    Examples
    --------
    >>> import pandas as pd, weakl
    >>> one = weakl.simulated_load(days=100, step="6h")
    >>> data = pd.concat([one.assign(site="north"), one.assign(site="south", load=one["load"] / 2)])
    >>> periods = {"train": ["2021-01-01", "2021-03-01"], "validation": ["2021-03-01", "2021-03-20"],
    ...            "test": ["2021-03-20", "2021-04-01"]}
    >>> job = {"data": {"time": "time", "target": "load"}, "fleet": {"site": "site"}, "periods": periods,
    ...        "terms": {"temperature": {"kind": "linear"}}}
    >>> fleet = weakl.run(job, "run", data=data[data["time"] < "2021-04-09"], workers=1).model
    >>> int(fleet.update(data[data["time"] < "2021-04-10"])["changed"].sum())
    8
    >>> tomorrow = data[data["time"] >= "2021-04-10"].drop(columns="load")
    >>> fleet.forecast(tomorrow)["site"].unique().tolist()
    ['north', 'south']
    """

    kind = "fleet"

    def __init__(self, folder: Place) -> None:
        self._folder = model_folder(folder)
        self._index = Index.read(self._folder)

    def __repr__(self) -> str:
        return f"<fleet of {len(self._index.sites):,} sites in {self._folder}>"

    @property
    def sites(self) -> list[str]:
        """The names of the sites that have a model."""
        return list(self._index.sites)

    def site_folder(self, site: str) -> str:
        """Where one site's model is: the place to `save` it."""
        (name,) = self._known([site], self._index.sites)
        return str(site_model(self._folder, name))

    def site(self, site: str) -> Forecaster | Fallback:
        """One site's model, which takes that site's rows alone. A fallback has the same methods."""
        (name,) = self._known([site], self._index.sites)
        return open_site(site_model(self._folder, name))

    def update(
        self,
        data: NewData | None = None,
        *,
        join: Paths = (),
        sites: Sites = (),
        trust: bool = False,
        workers: int | None = None,
    ) -> pd.DataFrame:
        """Take in and store new rows, site by site. A site that the fleet has never seen is started.

        Parameters
        ----------
        data, join, trust
            As for `Forecaster.update`, with the rows of any sites.
        sites
            Only these. By default, all.
        workers
            How many processes. By default, one for each core that the fleet can keep busy.

        Returns
        -------
        For each site: how many rows `changed`, its `last_actual`, and any `problem`.
        """
        with self._errands(data, join, sites) as errands:
            errands = [errand for errand in errands if any(errand.share.sources)]
            if not errands:
                raise InputError("the data has no rows of these sites. Check their names.")
            with morning_crew(len(errands), workers) as crew:
                answers = sorted(crew(functools.partial(update_site, trust=trust), errands), key=lambda one: one.site)
        self._enlist([answer.site for answer in answers if answer.last_actual is not None])
        for event, text in ((STARTED, "new site(s) were started"), (FITTED, "site(s) now have a fitted model")):
            if names := [answer.site for answer in answers if answer.event == event]:
                warn(f"{len(names):,} {text}: {listing(names, 20)}.")
        self._judge(answers, "updated")
        lasts = [answer.last_actual for answer in answers]
        return pd.DataFrame(
            {
                "site": [answer.site for answer in answers],
                "changed": [answer.changed for answer in answers],
                "last_actual": pd.to_datetime(lasts, utc=self._index.in_utc),
                "problem": pd.array([answer.problem for answer in answers], "str"),
            }
        )

    def forecast(
        self,
        data: NewData | None = None,
        *,
        join: Paths = (),
        sites: Sites = (),
        contributions: bool = False,
        at: object = None,
        strict: bool = False,
        workers: int | None = None,
    ) -> pd.DataFrame:
        """As `Forecaster.forecast`, for all sites or the chosen `sites`. The result has a column `site`."""
        wishes = Wishes(contributions=contributions, strict=strict)
        issue = self.issue(data, join=join, sites=sites, at=at, wishes=wishes, workers=workers)
        self.judge(issue)
        return issue.forecasts

    def forecast_totals(
        self, data: NewData | None = None, *, join: Paths = (), at: object = None, workers: int | None = None
    ) -> pd.DataFrame:
        """The sums of the same forecasts, for the whole fleet and by each label, with their own quantiles."""
        issue = self.issue(data, join=join, sites=(), at=at, wishes=Wishes(totals=True), workers=workers)
        self.judge(issue)
        return issue.totals

    def issue(
        self, data: NewData | None, *, join: Paths, sites: Sites, at: object, wishes: Wishes, workers: int | None
    ) -> Issue:
        """All that a morning writes, in one pass. The command stores it first, and then calls `judge`."""
        with self._errands(data, join, sites) as errands:
            if new := sorted({errand.site for errand in errands}.difference(self._index.sites)):
                warn(f"The fleet has no site {listing(new, 20)}. `weakl update` starts a site from its readings.")
            errands = [dataclasses.replace(errand, at=at) for errand in errands]
            with morning_crew(len(errands), workers) as crew:
                issue = Issuer(self._index, wishes).issue(crew, errands)
        failed = [answer for answer in issue.answers if answer.problem]
        if failed and wishes.strict:
            raise InputError(_problems(failed))
        if issue.forecasts.empty:
            self.judge(issue)
        return issue

    def judge(self, issue: Issue) -> None:
        """Warn of the sites that have no forecast, and raise `RunError` if they are too many."""
        self._judge(issue.answers, "forecast")

    @contextlib.contextmanager
    def _errands(self, data: NewData | None, join: Paths, sites: Sites) -> Iterator[list[Errand]]:
        index = self._index = Index.read(self._folder)
        source = SiteJob(index.content).parse().data
        paths = as_paths(join)
        if paths and len(paths) != len(source.joined):
            raise InputError(
                f"the model joins {len(source.joined)} source(s), but {len(paths)} were given. Give each, in order."
            )
        given = as_frame(data) if is_frame(data) else None
        joined = tuple(
            other.model_copy(update={"path": path}) for other, path in zip(source.joined, paths, strict=False)
        )
        files = as_paths(data) if given is None and data is not None else ()
        chosen = [site_name(site) for site in as_names(sites)]
        with tempfile.TemporaryDirectory() as folder:
            spool = Spool(Location.of(folder))
            splitter = Splitter(fleet=index.fleet, target=str(source.target), spool=spool, only=set(chosen) or None)
            split = splitter.split(source.model_copy(update={"path": files, "join": joined}), given)
            names = sorted({*index.sites, *split.names})
            yield [
                Errand(
                    site=name,
                    share=split.share(name),
                    facts=index.table.get(name, SiteFacts()),
                    content=index.content,
                    models=self._folder,
                    usual=index.usual,
                )
                for name in (self._known(chosen, names) if chosen else names)
            ]

    def _known(self, chosen: Sequence[str], names: Sequence[str]) -> list[str]:
        if unknown := sorted(set(map(site_name, chosen)).difference(names)):
            raise InputError(f"the fleet has no site `{unknown[0]}`. {suggest(unknown[0], names)}")
        return sorted(set(map(site_name, chosen)))

    def _enlist(self, sites: Sequence[str]) -> None:
        if not set(sites).difference(self._index.sites):
            return
        with sole_writer(self._folder):
            index = Index.read(self._folder)
            new = sorted(set(sites).difference(index.sites))
            self._index = dataclasses.replace(index, sites=sorted([*index.sites, *new]), started=[*index.started, *new])
            self._index.write(self._folder)

    def _judge(self, answers: Sequence[Answer], done: str) -> None:
        by_text: dict[str, list[str]] = {}
        for answer in answers:
            for text in answer.warnings:
                by_text.setdefault(text, []).append(answer.site)
        for text, sites in list(by_text.items())[:MOST_WARNINGS]:
            warn(f"{listing(sites, 4)}: {text}")
        if rest := {site for sites in list(by_text.values())[MOST_WARNINGS:] for site in sites}:
            warn(f"There are more warnings for {listing(sorted(rest))}. To see them, repeat this for those sites.")
        failed = [answer for answer in answers if answer.problem]
        if len(failed) == len(answers) and all(answer.is_refusal for answer in failed):
            raise InputError(_problems(failed))
        sentence = f"{len(failed):,} of {len(answers):,} sites could not be {done}. {_problems(failed)}"
        if len(failed) == len(answers) or len(failed) > self._index.fleet.max_failed * len(answers):
            raise RunError(sentence)
        if failed:
            warn(sentence)


def _problems(failed: Sequence[Answer]) -> str:
    by_text: dict[str, list[str]] = {}
    for answer in failed:
        by_text.setdefault(str(answer.problem), []).append(answer.site)
    sentences = [f"{listing(sites, 4)}: {text}" for text, sites in by_text.items()]
    rest = [site for sites in list(by_text.values())[MOST_WARNINGS:] for site in sites]
    return " ".join([*sentences[:MOST_WARNINGS], *([f"Also: {listing(rest, 20)}."] if rest else [])])
