"""Folders that a release stored from `init`'s job open whole, and go on as they did under that release."""

import dataclasses
import re
import shutil

import pandas as pd
import pytest

import weakl
from tests.released.commands import differences, morning_of, perform, start_of
from tests.released.recordings import COMMANDS, FIXTURES, in_this_process, read_outcomes, replay

SERIES, FLEET, OLD_SERIES, OLD_FLEET = NAMES = list(COMMANDS)
SITES = {FLEET: ["east", "newcomer", "north", "quay", "south", "tiny", "young"], OLD_FLEET: ["north", "south"]}


def today(name):
    """The day on which a folder was last used."""
    return COMMANDS[name][0][0]


@pytest.fixture
def folder(name, tmp_path):
    with morning_of(today(name)):
        yield shutil.copytree(FIXTURES / name, tmp_path / "copy")


def one_worker(name):
    return {"workers": 1} if name in SITES else {}


def files_of(folder):
    return {file: file.is_file() and file.read_bytes() for file in folder.rglob("*")}


OWN_UPDATE = 13
"""The number that the fleet's history now gives the update which one site had by itself."""
_DRY_RUN, _PEAKS = r"printed\.last_actual", r"table days: `(peak|energy)_q"
_HELD, _FOR_NOW = r"status: 3|(printed\.)?warnings|printed\.number", "error|warnings"
_SILENT_FALLBACK = r"(printed\.)?warnings|printed\.quality|table forecast: `quality`"
INTENDED = {
    SERIES: {4: _DRY_RUN, 15: _HELD, 16: _FOR_NOW},
    FLEET: {
        **dict.fromkeys([11, 13], _SILENT_FALLBACK),
        15: _HELD,
        16: _FOR_NOW,
        19: r"printed\.(ratio|sites\[6\]\.old_mae)",  # Its last reading in watts was converted.
        20: f"{_SILENT_FALLBACK}|table totals",
        **dict.fromkeys([22, 24], "a forecast is over"),  # A silent site has left the total, and retunes stay.
    },
    OLD_SERIES: {2: _PEAKS, 4: _DRY_RUN, 11: r"printed.*new_terms"},
    OLD_FLEET: {2: _PEAKS, 11: r"printed.*new_terms"},
}
"""By command, what differs on purpose. CHANGELOG.md has each."""


def as_numbered_then(outcome):
    """A fleet's outcome without the entry OWN_UPDATE, and with the later numbers moved back."""

    def back(number):
        return number and number - (number > OWN_UPDATE)

    printed = outcome.printed
    if isinstance(printed, str):
        printed = re.sub(r"(?<=undo )\d+", lambda match: str(back(int(match[0]))), printed)
    elif "updates" in printed:
        entries = [own for own in printed["updates"] if own["number"] != OWN_UPDATE]
        printed = {
            "updates": [own | {key: back(own[key]) for key in ("number", "undoes", "undone_by")} for own in entries]
        }
    elif "number" in printed:
        printed = printed | {"number": back(printed["number"])}
    return dataclasses.replace(outcome, printed=printed)


def without_additions(outcome):
    """Without the keys and columns that the release did not have."""
    printed = outcome.printed
    printed = {key: own for key, own in printed.items() if key != "held"} if isinstance(printed, dict) else printed
    totals = {name: own.drop(columns="quality") for name, own in outcome.tables.items() if name == "totals"}
    return dataclasses.replace(outcome, printed=printed, tables=outcome.tables | totals)


def differences_after_a_run(found, expected):
    """A run now keeps the retunes that the release dropped, and says more."""
    if (found.status, found.error) != (expected.status, expected.error):
        return [f"it ends with {found.status}: {found.error}"]
    if isinstance(found.printed, dict) and "updates" in found.printed:
        ours, theirs = ([one for one in own.printed["updates"] if one["kind"] != "run"] for own in (found, expected))
        return ["the history differs"] * (ours != theirs)
    ratios = [
        found.tables[name]["forecast"] / table["forecast"]
        for name, table in expected.tables.items()
        if "forecast" in table
    ]
    return ["a forecast is over 1 % off"] * any((ratio - 1).abs().max() > 0.01 for ratio in ratios)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_further_commands_give_what_they_gave_under_the_release(name, folder):
    report, has_run = [], False
    outcomes = zip(COMMANDS[name], replay(name, folder), read_outcomes(name), strict=True)
    for number, ((_, line), found, expected) in enumerate(outcomes, 1):
        found = without_additions(found)
        found, has_run = as_numbered_then(found) if name == FLEET else found, has_run or line.startswith("run")
        sentences = (differences_after_a_run if has_run else differences)(found, expected)
        if sentences := [own for own in sentences if not re.match(INTENDED[name].get(number, "$"), own)]:
            report.append("\n    ".join([f"{number}. weakl {line}", *sentences]))
    if report:
        pytest.fail("\n".join([f"{len(report)} command(s) differ:", *report]), pytrace=False)


@pytest.mark.parametrize("name", NAMES)
def test_every_site_has_its_newest_row(name, folder):
    model, last = weakl.load_model(folder / "run"), start_of(today(name) - 0.5)
    if name in SITES:
        assert model.sites == SITES[name]
    for own in [model.site(site) for site in SITES[name]] if name in SITES else [model]:
        assert own.last_actual.tz_localize(None) == last


@pytest.mark.parametrize("name", NAMES)
def test_every_row_that_was_given_is_there(name, folder):
    model, given = weakl.load_model(folder / "run"), pd.read_csv(folder / "given.csv.gz")
    options = {"join": list(folder.glob("given-weather*")), "dry_run": True, **one_worker(name)}

    def changed(rows):
        rows.to_csv(folder / "again.csv", index=False)
        found = model.update(folder / "again.csv", **options)
        if name not in SITES:
            return found
        assert sorted(found["site"]) == SITES[name] and found["problem"].isna().all()
        return found["changed"].sum()

    assert changed(given) == 0
    with pytest.warns(weakl.WeaklWarning, match="Other values replace"):
        assert changed(given.assign(load=given["load"] + 0.1)) == len(given)


@pytest.mark.parametrize(
    ("name", "count", "trusted", "undone", "retune"),
    [(SERIES, 36, 30, {32: 33}, 34), (FLEET, OWN_UPDATE, 4, {6: 7, 9: 10}, 11)],
)
def test_the_history_is_whole(name, folder, count, trusted, undone, retune):
    history = weakl.load_model(folder / "run").history().set_index("number")
    kinds = dict.fromkeys(range(1, count + 1), "update") | dict.fromkeys(undone.values(), "undo") | {retune: "retune"}
    assert history["kind"].to_dict() == kinds
    assert history["undone_by"].dropna().to_dict() == undone
    assert history.index[history["trust"]].tolist() == [trusted]


@pytest.mark.parametrize(("name", "issues", "rows"), [(SERIES, 6, 24), (FLEET, 6, 68)])
def test_the_monitor_finds_every_archived_issue(name, folder, issues, rows):
    line = "monitor run --json"
    issued = perform(in_this_process(line) if name in SITES else line, folder).printed["issued"]
    assert (issued["issues"], issued["rows"]) == (issues, rows)


@pytest.mark.parametrize("name", NAMES)
def test_a_folder_that_cannot_be_written_forecasts_and_stays_as_it_was(name, folder):
    """Permissions do not stop root, so the files are compared too."""
    before, coming = files_of(folder), next(folder.glob(f"new/coming-{today(name)}.csv"), None)
    recorded = read_outcomes(name)[1]
    for path in [folder, *before]:
        path.chmod(0o555 if path.is_dir() else 0o444)
    try:
        table = weakl.load_model(folder / "run").forecast(coming, archive=False, **one_worker(name))
    finally:
        for path in [folder, *before]:
            path.chmod(0o755)
    assert files_of(folder) == before
    columns = [*(["site"] if name in SITES else []), "time", "forecast", "q05", "q95", "quality"]
    found, expected = (
        dataclasses.replace(recorded, tables={"forecast": own[columns]}) for own in (table, recorded.tables["forecast"])
    )
    assert not differences(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_a_trusted_spike_is_still_trusted_after_a_retune(name, folder):
    model = weakl.load_model(folder / "run")
    assert (model.retune(**one_worker(name))["outcome"] == "retuned").any()
    assert (model.site("north") if name in SITES else model).suspects.empty


def test_the_comparison_sees_each_kind_of_change():
    recorded = read_outcomes(SERIES)[1]
    table = recorded.tables["forecast"]
    others = [
        table.assign(q95=table["q95"] * (1 + 1e-8)),
        table.assign(intercept=table["intercept"] + 1e-8 * table["forecast"]),
        table.assign(forecast=table["forecast"].where(table.index > 0)),
        table.assign(time=table["time"].dt.tz_convert("UTC")),
        table.assign(quality="fallback"),
        table.drop(columns="slot"),
        table[:-1],
    ]
    changes = [
        {"status": 1},
        {"error": "No."},
        {"warnings": ["Look."]},
        {"printed": recorded.printed | {"rows": 7}},
        {"printed": recorded.printed | {"more": None}},
        {"tables": {"forecast": table}},
        *({"tables": recorded.tables | {"forecast": other}} for other in others),
    ]
    assert not differences(read_outcomes(SERIES)[1], recorded)
    assert [len(differences(dataclasses.replace(recorded, **own), recorded)) for own in changes] == [1] * len(changes)
