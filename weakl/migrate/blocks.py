"""One stored series, site or block of any earlier format, as today's model of a block."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd
from threadpoolctl import threadpool_limits

from weakl.chain.history import Checkpoint, settled_until
from weakl.migrate import format1, format2, format3
from weakl.migrate.manifests import OldManifest
from weakl.migrate.reading import current_reading
from weakl.model import rewriting
from weakl.model.block_model import BlockModel
from weakl.model.index import ONLY_SITE
from weakl.model.journal import Entry
from weakl.model.ledger import UPDATE, Contents, Ledger, described_update
from weakl.model.new_rows import Reading
from weakl.model.tuning import KeptTuning, Tuning
from weakl.storage.location import Location
from weakl.storage.stored_files import UnreadableFileError

KINDS = ("forecaster", "fallback", "block")


@dataclass(frozen=True)
class OldBlock:
    """The one with a `manifest` in a `folder`. One site that was stored alone now has a `name`.

    `known` are the numbers in its model's journal. `own_numbers` gives a new one to each entry that it had by itself.
    """

    folder: Location
    manifest: str
    known: Collection[int]
    rank: int | None = None
    name: str | None = None
    own_numbers: Mapping[int, int] = field(default_factory=dict, hash=False)

    def __call__(self) -> BlockModel:
        stored = OldManifest.read(self.folder, self.manifest)
        if stored.content["kind"] not in KINDS:
            raise UnreadableFileError(f"{self.folder} holds a model of kind `{stored.content['kind']}`, not a site's")
        # The state is rebuilt by many small solves, which BLAS's threads make ten times slower on a busy machine.
        with threadpool_limits(1):
            if stored.content["format"] < 3:
                return _without_a_ledger(stored, self.name or "")
            model = format3.block_model(stored, self.rank)
        if self.name is not None and model.names != (self.name,):
            model = rewriting.renamed(model, {model.names[0]: self.name})
        pairs = () if self.name == ONLY_SITE else stored.settings.get("renumbered", ())
        moved = {here: in_fleet for in_fleet, here in pairs}
        if moved or self.own_numbers or max(model.ledger.last, model.tuned_by) > max(self.known, default=0):
            return self._renumbered(model, moved)
        return model

    def _renumbered(self, model: BlockModel, moved: Mapping[int, int]) -> BlockModel:
        """With the journal's numbers. An update that no journal lists becomes part of the run, unless it is undone."""
        ledger, old, usual = model.ledger, model.ledger.contents(), set(self.known) - set(moved.values())
        numbers = {*ledger.numbers(), *(own.number for own in model.tunings)}
        new = {number: number * (number in usual) for number in numbers} | dict(moved) | dict(self.own_numbers)
        new = {number: own for number, own in new.items() if own or number not in ledger.undone}

        def rewritten(frame: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
            frame = self._without_replaced(frame[frame[UPDATE].isin(new)], keys, ledger.undone)
            return rewriting.once_each(frame.assign(**{UPDATE: frame[UPDATE].map(new)}), keys)

        updates = [{**own, "number": new[own["number"]]} for own in old.updates if own["number"] in new]
        contents = Contents(
            rewritten(old.rows, ledger.keys),
            None if old.vintages is None else rewritten(old.vintages, old.vintages.columns[:2]),
            [{**own, **described_update(Entry(number=0, kind="run"))} if not own["number"] else own for own in updates],
        )
        undone = frozenset(new[number] for number in ledger.undone if number in new)
        ledger = dataclasses.replace(ledger.with_contents(contents, model.names), undone=undone, spans=())
        tunings, tuned_by = _renumbered_tunings(model, new)
        return dataclasses.replace(model, ledger=ledger, tunings=tunings, tuned_by=tuned_by, state_file=None)

    def _without_replaced(self, frame: pd.DataFrame, keys: Sequence[str], undone: Collection[int]) -> pd.DataFrame:
        """A site's own updates now come last, so they lose the cells that the fleet's had given after them."""
        frame, names = frame.reset_index(drop=True), frame.columns.difference([*keys, UPDATE])
        of_fleet = frame[~frame[UPDATE].isin([*self.own_numbers, *undone])]
        for number in self.own_numbers:
            own, later = frame[frame[UPDATE] == number], of_fleet[of_fleet[UPDATE] > number]
            given = own[list(keys)].merge(later.groupby(list(keys), dropna=False).last().reset_index(), how="left")
            frame.loc[own.index, names] = own[names].where(given[names].isna().to_numpy())
        return frame


def _renumbered_tunings(model: BlockModel, new: Mapping[int, int]) -> tuple[tuple[KeptTuning, ...], int]:
    """They must stay in their order, so one that would overtake a later one takes the run's place."""
    found: dict[int, KeptTuning] = {}
    kept = [own for own in model.tunings if own.number in new]
    tuned_by = 0
    for place, own in enumerate(kept):
        is_early = any(0 < new[later.number] < new[own.number] for later in kept[place + 1 :])
        if is_early and own.number in model.ledger.undone:
            continue
        number, fitted_at = 0 if is_early else new[own.number], own.settings.value.fitted_at
        tuning = dataclasses.replace(own.settings.value, number=number, fitted_at=new.get(fitted_at or -1))
        found[number] = KeptTuning.of(tuning, own.final_fits)
        tuned_by = number if own.number == model.tuned_by else tuned_by
    return tuple(found[number] for number in sorted(found)), tuned_by


def _without_a_ledger(stored: OldManifest, name: str) -> BlockModel:
    """Formats 1 and 2 kept only the newest value of each cell. All become the rows of the run."""
    settings = current_reading(stored.settings)
    read = format2.forecaster if "forms" in settings else format1.forecaster
    spec, rows, history = (format2.fallback if stored.content["kind"] == "fallback" else read)(settings, stored.arrays)
    tuning = Tuning(
        sites=(name,),
        rank=format3.rank_of_spec(spec),
        spec=spec,
        reading=Reading.from_stored(settings),
        columns=rows.columns,
        register=None,
        slots=history.slots,
    )
    kept = KeptTuning.of(tuning, format3.final_part(tuning, history))
    model = BlockModel.of(Ledger.of([name], rows, spec.preparation.sites), [kept], 0, rows)
    since = min(history.checkpoint.since, max(settled_until(int(model.newest[0])), spec.reopens_from))
    history = dataclasses.replace(history, checkpoint=Checkpoint(since))
    return dataclasses.replace(model, history=history, tried=settings.get("tried"))
