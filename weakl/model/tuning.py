"""A block's tuning: all that a search has settled, and that no row can change. With the ledger, it makes the model."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from weakl.chain.history import History
from weakl.chain.spec import ModelSpec
from weakl.chain.stored import parts_from_stored, parts_to_stored, spec_from_stored, spec_to_stored
from weakl.data import clock
from weakl.data.register import RegisterRule
from weakl.model.new_rows import Reading
from weakl.numerics.evaluation.metrics import finite_or_none
from weakl.storage.stored_files import StoredFile, as_parquet, from_parquet_row

NO_MODEL, FALLBACK, YOUNG, FULL = range(4)
"""The ranks of a site's models. A failure never puts one in the place of a higher."""

T = TypeVar("T")


class Lazy(Generic[T]):
    """A value that is worked out when it is first needed. `file` holds it, if it is unchanged since it was read."""

    def __init__(self, make: Callable[[], T], file: StoredFile | None = None) -> None:
        self._make, self.file = make, file

    @staticmethod
    def of(value: T) -> Lazy[T]:
        return Lazy(lambda: value)

    @functools.cached_property
    def value(self) -> T:
        return self._make()

    def changed(self, change: Callable[[T], T]) -> Lazy[T]:
        return Lazy(lambda: change(self.value))


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The settings of some `sites`, as the retune `number` chose them. Number 0 is the run's.

    The model reads these `columns` of its ledger from the tick `first_row` on, and forecasts these `slots`.
    `backtest_mae` is (sites, 1 + days ahead): over all leads, and then on each day. A site that began with the
    fallback got this tuning in the update `fitted_at`.
    """

    sites: tuple[str, ...]
    number: int = 0
    rank: int
    spec: ModelSpec
    reading: Reading
    columns: tuple[str, ...]
    register: RegisterRule | None
    first_row: int = clock.BEGINNING
    slots: tuple[str, ...] | None
    backtest_mae: np.ndarray | None = None
    fitted_at: int | None = None

    def of_sites(self, names: Sequence[str]) -> Tuning:
        errors = None if self.backtest_mae is None else self.backtest_mae[self.places(names)]
        return dataclasses.replace(self, sites=tuple(names), backtest_mae=errors)

    def places(self, names: Sequence[str]) -> np.ndarray:
        return np.array([self.sites.index(name) for name in names])

    def file(self) -> StoredFile:
        spec, arrays = spec_to_stored(self.spec)
        errors = None if self.backtest_mae is None else [list(map(finite_or_none, own)) for own in self.backtest_mae]
        described = vars(self) | {
            "spec": spec,
            "reading": self.reading.to_stored(),
            "register": self.register and vars(self.register),
            "first_row": int(self.first_row),
            "backtest_mae": errors,
        }
        return StoredFile.of("tuning", ".parquet", as_parquet(described, arrays))

    @staticmethod
    def read(file: StoredFile) -> Tuning:
        described, arrays = from_parquet_row(file.read())
        register, errors = described["register"], described["backtest_mae"]
        described |= {name: described[name] and tuple(described[name]) for name in ("sites", "columns", "slots")}
        described |= {
            "spec": spec_from_stored(described["spec"], arrays),
            "reading": Reading.from_stored(described["reading"]),
            "register": register and RegisterRule(**register),
            "backtest_mae": errors and np.array(errors, float),
        }
        return Tuning(**described)


@dataclass(frozen=True)
class KeptTuning:
    """A tuning that is opened only when it is used. A model without refits also has its `final` fits."""

    number: int
    settings: Lazy[Tuning]
    final: Lazy[History] | None

    @staticmethod
    def of(tuning: Tuning, final: History | None) -> KeptTuning:
        return KeptTuning(tuning.number, Lazy.of(tuning), None if final is None else Lazy.of(final))

    @staticmethod
    def of_files(number: int, file: StoredFile, final: StoredFile | None) -> KeptTuning:
        settings = Lazy(lambda: Tuning.read(file), file)

        def read_final() -> History:
            assert final
            described, arrays = from_parquet_row(final.read())
            return parts_from_stored(described["parts"], arrays, settings.value.spec)["final"]

        return KeptTuning(number, settings, Lazy(read_final, final) if final else None)

    @property
    def final_fits(self) -> History | None:
        return self.final.value if self.final else None

    def files(self) -> tuple[StoredFile, StoredFile | None]:
        settings = self.settings.file or self.settings.value.file()
        if self.final is None or self.final.file:
            return settings, self.final.file if self.final else None
        parts, arrays = parts_to_stored({"final": self.final.value})
        return settings, StoredFile.of("fits", ".parquet", as_parquet({"number": self.number, "parts": parts}, arrays))

    def of_sites(self, names: Sequence[str]) -> KeptTuning:
        def own_part(final: History) -> History:
            return final.of_sites(self.settings.value.places(names), len(self.settings.value.sites))

        settings = self.settings.changed(lambda tuning: tuning.of_sites(names))
        return KeptTuning(self.number, settings, self.final and self.final.changed(own_part))

    def changed(self, **fields: object) -> KeptTuning:
        settings = self.settings.changed(lambda tuning: dataclasses.replace(tuning, **fields))  # type: ignore[arg-type]
        return dataclasses.replace(self, settings=settings)


def number_in(file: StoredFile) -> int:
    """Of the tuning that a file of settings or of final fits belongs to."""
    return from_parquet_row(file.read())[0]["number"]
