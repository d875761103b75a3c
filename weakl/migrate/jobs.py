"""The default job of format 2, as `weakl init` writes it today."""

import copy
from collections.abc import Collection

from weakl.data.columns import as_names
from weakl.job.default_model import YEAR_DAYS, YEARLY_FEATURES
from weakl.job.growing import Content, default_tables, is_default, train_days
from weakl.job.schema import Job
from weakl.settings import parse


def current_job(content: Content, step: str) -> Content:
    """A stored job, with yearly terms that wait for their history if it is an earlier default job.

    `init` once wrote those terms without `needs`, or left them out if the train period was short. A retune would take
    either for a change by the user, and not let them grow. The user's own changes stay, and so does any other job.
    """
    job = parse(Job, content)
    if any("needs" in table for table in job.terms.values()):
        return content
    days = train_days(job)
    default, had_year = default_tables(job, days, step), days >= YEAR_DAYS
    written = {name: _without_needs(own) for name, own in default["terms"].items() if had_year or "needs" not in own}
    if not is_default(job, written):
        return content
    content = copy.deepcopy(content)
    if had_year:
        _add_needs(content["terms"], default["terms"])
        _add_needs((content.get("lead_free") or {}).get("terms", {}), default["lead_free"]["terms"])
    else:
        _add_year(content, default)
    return content


def _without_needs(term: Content) -> Content:
    return {key: value for key, value in term.items() if key != "needs"}


def _add_needs(terms: Content, default_terms: Content) -> None:
    """Give each term the `needs` of the default term of its name."""
    for name, term in terms.items():
        if needs := default_terms.get(name, {}).get("needs"):
            term["needs"] = needs


def _add_year(content: Content, default: dict[str, Content]) -> None:
    """Add the yearly features, terms and hard days that `init` left out for a short train period."""
    features = content.setdefault("features", {})
    yearly = {name: table for name, table in default["features"].items() if table["kind"] in YEARLY_FEATURES}
    for name, table in yearly.items():
        features.setdefault(name, table)
    removed = default["features"].keys() - features.keys()
    for name, term in default["terms"].items():
        if "needs" in term and not _reads_any(term, removed):
            content["terms"].setdefault(name, term)
    if content.get("lead_free") is not None:
        content["lead_free"].setdefault("terms", default["lead_free"]["terms"])
    hard_days = default["intervals"]["hard_days"]
    if (content.get("intervals") or {}).get("hard_days") == [name for name in hard_days if name not in yearly]:
        content["intervals"]["hard_days"] = hard_days


def _reads_any(term: Content, names: Collection[str]) -> bool:
    return any(name in names for key in ("column", "by") for name in as_names(term.get(key)))
