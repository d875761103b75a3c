"""The model of a fleet's run: all its sites, for every morning."""

from __future__ import annotations

import copy
import tempfile
import weakref
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from weakl.api.backtested import Backtested
from weakl.api.forecaster import Forecaster
from weakl.api.serving import Service, Sites
from weakl.data.text import TEXT
from weakl.errors import InputError
from weakl.fitting.site_job import SiteJob
from weakl.job.service_tables import RatingsTable, ServiceTables
from weakl.model import rewriting
from weakl.model.archive import Archive
from weakl.model.forecasting import ForecastOptions
from weakl.model.index import ONLY_SITE, Block, Index
from weakl.model.model import Model
from weakl.model.morning import refuse_unknown_sites
from weakl.model.new_rows import Joined, NewData
from weakl.reading.fleet.names import site_name
from weakl.storage.commits import IN_A_RUN, Place
from weakl.storage.fleet_folder import block_name, file_name
from weakl.storage.location import Location, PathLike
from weakl.storage.run_folder import fingerprint

if TYPE_CHECKING:
    from weakl.model.monitor.monitoring import Monitoring

EXPORTS = "exports"


class Fleet(Backtested):
    """The models of a job with [fleet]. `weakl.fit`, `weakl.load_model` and `Run.model` return one.

    They stay in their folder, and each is opened when it is needed. So `update` stores what it learns at once.
    The folder of one that `weakl.fit` made without `out` is temporary, until you `save` it.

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

    _scratch: tempfile.TemporaryDirectory[str] | None = None

    def __init__(self, folder: Place) -> None:
        self._service = Service.of(folder)
        if self._index.is_series:
            raise InputError(f"{self._folder} holds the model of one series, not of a fleet. Give another folder.")
        self._run_folder = self._run_folder_of(self._folder)

    @property
    def _index(self) -> Index:
        return self._service.model.index

    @property
    def _folder(self) -> Location:
        assert self._service.folder
        return self._service.folder

    @property
    def _is_temporary(self) -> bool:
        return self._scratch is not None and self._folder.is_same_as(Location.of(self._scratch.name) / IN_A_RUN)

    def __repr__(self) -> str:
        return f"<fleet of {len(self._index.sites):,} sites{'' if self._is_temporary else f' in {self._folder}'}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle names the fleet's folder. A temporary one will be gone, so then it holds the files."""
        kept = {name: value for name, value in vars(self).items() if name in ("job", "_choices")}
        if not (self._scratch and self._is_temporary):
            return Fleet, (self._folder.without_secrets(),), kept
        root = Location.of(self._scratch.name)
        return _unpacked, ({path: (root / path).read() for path in root.files_below()},), kept

    def __deepcopy__(self, memo: dict[int, Any]) -> Fleet:
        if not self._is_temporary:
            raise InputError(
                f"a copy of this fleet would store its changes in {self._folder} too. For one of its own, `save` the "
                "fleet to another folder and load that."
            )
        unpack, arguments, kept = self.__reduce__()
        fleet = unpack(*arguments)
        vars(fleet).update(copy.deepcopy(kept, memo))
        return fleet

    def _stored_job(self) -> dict[str, Any]:
        index = self._index
        fleet = index.fleet.model_dump(mode="json", exclude_defaults=True)
        fleet |= {"sites": index.table_place.absolute} if index.table_place else {}
        return super()._stored_job() | {"fleet": fleet}

    @property
    def backtest_sites(self) -> pd.DataFrame:
        """Each site's `status` in its run, the `reason` for it, and its test errors."""
        return self._run().sites

    @property
    def backtest_totals(self) -> pd.DataFrame:
        """The test rows of its run's totals."""
        return self._run().totals

    def save(self, folder: Place) -> None:
        """Copy the fleet, with its archive, to a folder or a URI. It refuses to replace updates that it lacks.

        A fleet in a temporary folder stores its changes there from now on. Any other goes on where it was.
        """
        target = self._service.save(folder)
        Archive(self._folder).copy_to(Archive(target))
        if self._is_temporary:
            self._service = Service.of(target)

    @property
    def sites(self) -> list[str]:
        """The names of the sites that have a model, and are not retired."""
        return [site for site in self._index.sites if site not in self._index.retired]

    def site_folder(self, site: str) -> str:
        """Save a copy of one site's model, and return its folder. The fleet does not serve that copy."""
        folder = self._folder / EXPORTS / file_name(site_name(site))
        self.site(site).save(folder)
        return str(folder)

    def site(self, site: str) -> Forecaster:
        """A copy of one site's model, which takes that site's rows alone."""

        def part(model: Model) -> Model:
            name = model.index.renamed.get(site_name(site), site_name(site))
            refuse_unknown_sites([name], model.index.sites)
            return model.with_index(blocks=[model.index.serving[name].only([name])], dormant=(), absent=())

        return Forecaster(Service(_as_series(self._service.in_memory(part))))

    def update(
        self,
        data: NewData | None = None,
        *,
        join: Joined = (),
        sites: Sites = (),
        trust: bool = False,
        held: int | None = None,
        dry_run: bool = False,
        table: PathLike | None = None,
        workers: int | None = None,
        **compute: Any,
    ) -> pd.DataFrame:
        """Take in and store new rows. A site that the fleet has never seen is started.

        Parameters
        ----------
        data, join, trust, held, dry_run
            As for `Forecaster.update`, with the rows of any sites.
        sites
            Only these. By default, all.
        table
            The table of sites, if it is no longer where the job had it. Every update reads it again.
        workers
            How many. By default, one process for each core that the fleet can keep busy.
        **compute
            The other flags of `run` that say where to compute, such as `address` or `client`, and `storage_wait`.
            The fleet's other methods take them too.

        Returns
        -------
        For each site: how many rows `changed` and are `held`, its `last_actual`, any `problem`, and all its `warnings`.
        """
        options: dict[str, Any] = {"sites": sites, "trust": trust, "held": held, "dry_run": dry_run, "table": table}
        reports = self._service.update(data, join, compute | {"workers": workers}, **options).reports
        self._service.judge(reports, "updated")
        return pd.DataFrame(
            {
                "site": list(reports),
                "changed": [own.changed for own in reports.values()],
                "held": [own.held for own in reports.values()],
                "last_actual": pd.to_datetime([own.last_actual for own in reports.values()], utc=self._index.in_utc),
                "problem": pd.array([own.problem for own in reports.values()], TEXT),
                "warnings": pd.array(["\n".join(dict.fromkeys(own.warnings)) for own in reports.values()], TEXT),
            }
        )

    def history(self) -> pd.DataFrame:
        """As `Forecaster.history`. An update has one number for all its sites."""
        return self._service.current().history_table()

    def undo(self, number: int | None = None, *, workers: int | None = None, **compute: Any) -> int:
        """As `Forecaster.undo`, and stored at once. A site that is left without a reading leaves the fleet."""
        return self._service.undo(number, compute | {"workers": workers}).number

    def retune(self, *, dry_run: bool = False, workers: int | None = None, **compute: Any) -> pd.DataFrame:
        """As `Forecaster.retune`, with a row for each `site`, and stored at once. A site that fails keeps its model."""
        from weakl.model.retuning import comparison_table

        return comparison_table(self._service.retune(dry_run, compute | {"workers": workers})[1])

    def monitor(self, last: str | None = None, *, workers: int | None = None, **compute: Any) -> Monitoring:
        """As `Forecaster.monitor`, for all sites in service."""
        return self._service.monitor(last, compute | {"workers": workers})

    def forecast(
        self,
        data: NewData | None = None,
        *,
        join: Joined = (),
        sites: Sites = (),
        contributions: bool = False,
        at: object = None,
        strict: bool = False,
        max_age: str | None = None,
        archive: bool = True,
        workers: int | None = None,
        **compute: Any,
    ) -> pd.DataFrame:
        """As `Forecaster.forecast`, for all sites or the chosen `sites`. The result has a column `site`."""
        options = ForecastOptions(
            contributions=contributions, strict=strict, max_age=max_age, archive=archive, is_sent=archive
        )
        return self._service.forecast(data, join, sites, at, options, compute | {"workers": workers}).forecasts

    def forecast_totals(
        self,
        data: NewData | None = None,
        *,
        join: Joined = (),
        at: object = None,
        max_age: str | None = None,
        archive: bool = True,
        workers: int | None = None,
        **compute: Any,
    ) -> pd.DataFrame:
        """The sums of the same forecasts, for the whole fleet and by each label, with their own quantiles."""
        options = ForecastOptions(totals=True, max_age=max_age, is_sent=archive)
        return self._service.forecast(data, join, (), at, options, compute | {"workers": workers}).totals

    def forecast_days(
        self,
        data: NewData | None = None,
        *,
        join: Joined = (),
        sites: Sites = (),
        at: object = None,
        max_age: str | None = None,
        archive: bool = True,
        workers: int | None = None,
        **compute: Any,
    ) -> pd.DataFrame:
        """As `Forecaster.forecast_days`, for all sites or the chosen `sites`."""
        options = ForecastOptions(days=True, max_age=max_age, is_sent=archive)
        return self._service.forecast(data, join, sites, at, options, compute | {"workers": workers}).days

    def forecast_total_days(
        self,
        data: NewData | None = None,
        *,
        join: Joined = (),
        at: object = None,
        max_age: str | None = None,
        archive: bool = True,
        workers: int | None = None,
        **compute: Any,
    ) -> pd.DataFrame:
        """For each day of each total: its peak, the peak's time and its energy, each with its quantiles."""
        options = ForecastOptions(days=True, totals=True, max_age=max_age, is_sent=archive)
        return self._service.forecast(data, join, (), at, options, compute | {"workers": workers}).total_days

    def _keep_while_alive(self, scratch: tempfile.TemporaryDirectory[str]) -> None:
        """Its temporary folder goes when it does, or when Python ends."""
        self._scratch = scratch
        weakref.finalize(self, scratch.cleanup)


def _unpacked(files: Mapping[str, bytes]) -> Fleet:
    """A fleet in a new temporary folder, from the files of its run folder."""
    scratch = tempfile.TemporaryDirectory(prefix="weakl-")
    for path, content in files.items():
        (Location.of(scratch.name) / path).write(content)
    fleet = Fleet(scratch.name)
    fleet._keep_while_alive(scratch)
    return fleet


def _as_series(part: Model) -> Model:
    """One site of a fleet, in memory, as the model of one series."""
    index, (site,) = part.index, part.index.sites
    model = rewriting.renamed(index.blocks[0].opened(None), {site: ONLY_SITE})
    job = SiteJob.of(index.content, index.settings_of(site))
    job = job.changed(data={"timezone": str(model.zone)}) if index.fleet.timezone_column else job
    alone = Index.of_series(
        model,
        content=job.content,
        service=ServiceTables(ratings=RatingsTable(**index.ratings.of_site(site))),
        blocks=[Block.in_memory(block_name([site], index.blocks[0].name), model)],
        runs=[fingerprint(run, site) for run in index.runs],
    )
    return Model(alone).with_journal(part.journal)
