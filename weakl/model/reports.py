"""What became of each site in a command, and how its user is told."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import pandas as pd

from weakl.errors import InputError, RunError, listing, warn

MOST_WARNINGS = 10


@dataclass
class SiteReport:
    """What became of one site. A `problem` that `is_refusal` lies in the input.

    `refused_rows` says why it is forecast without its new rows, and `held` counts those that the door has held.
    With `has_unusable`, it has others that count for nothing, such as readings in a strange unit.
    `newest` is the tick of its newest actual.
    """

    problem: str | None = None
    is_refusal: bool = False
    warnings: list[str] = field(default_factory=list)
    event: str = ""
    changed: int = 0
    last_actual: pd.Timestamp | None = None
    newest: int | None = None
    refused_rows: str | None = None
    held: int = 0
    has_unusable: bool = False

    @property
    def needs_a_look(self) -> bool:
        return bool(self.problem or self.refused_rows or self.held or self.has_unusable)


def of_sites(sites: Iterable[str], text: str) -> str:
    """A sentence after the names of the sites that it concerns. One series has no name."""
    names = listing(sites, 4)
    return f"{names}: {text}" if names else text


def judge(reports: Mapping[str, SiteReport], done: str, max_failed: float) -> None:
    """Give the sites' warnings, and raise if more than the share `max_failed` of them could not be `done`."""
    by_text = _sites_by_text((site, text) for site, own in reports.items() for text in dict.fromkeys(own.warnings))
    most = MOST_WARNINGS if len(reports) > 1 else len(by_text)
    for text, sites in list(by_text.items())[:most]:
        warn(of_sites(sites, text))
    if rest := {site for sites in list(by_text.values())[most:] for site in sites}:
        warn(f"There are more warnings for {listing(sorted(rest))}. Repeat this for those sites, or add --json.")
    failed = [own for own in reports.values() if own.problem]
    if not failed:
        return
    if len(failed) == len(reports) and all(own.is_refusal for own in failed):
        raise InputError(describe_problems(reports))
    who = f"{len(failed):,} of {len(reports):,} sites" if any(reports) else "the model"
    sentence = f"{who} could not be {done}. {describe_problems(reports)}"
    if len(failed) == len(reports) or len(failed) > max_failed * len(reports):
        raise RunError(sentence)
    warn(sentence)


def describe_problems(reports: Mapping[str, SiteReport]) -> str:
    """Empty if no site has one."""
    by_text = _sites_by_text((site, own.problem) for site, own in reports.items() if own.problem)
    sentences = [of_sites(sites, text) for text, sites in by_text.items()]
    rest = [site for sites in list(by_text.values())[MOST_WARNINGS:] for site in sites]
    return " ".join([*sentences[:MOST_WARNINGS], *([f"Also: {listing(rest, 20)}."] if rest else [])])


def _sites_by_text(pairs: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for site, text in pairs:
        found.setdefault(text, []).append(site)
    return found
