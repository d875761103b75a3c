"""A model at a glance, for a notebook or for `print`: what was guessed, and how well the backtest went."""

import html
from collections.abc import Mapping
from typing import Any

from weakl.report import fleet, tables
from weakl.report.tables import Rows

MOST_TOTALS, MOST_WARNINGS = 8, 5


def as_text(title: str, choices: Mapping[str, str], summary: Mapping[str, Any] | None) -> str:
    found, remarks = _results(summary)
    parts = ["\n".join([title, *(f"  {name}: {text}" for name, text in choices.items())])]
    for rows in found:
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        parts.append("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows))
    return "\n\n".join(filter(None, [*parts, "\n".join(remarks)]))


def as_html(title: str, choices: Mapping[str, str], summary: Mapping[str, Any] | None) -> str:
    found, remarks = _results(summary)
    parts = [f"<p><b>{html.escape(title.strip('<>'))}</b></p>"]
    parts += [_table([["What was chosen", ""], *map(list, choices.items())], "left")] if choices else []
    parts += [_table(rows, "right") for rows in found]
    parts += [f"<p>{'<br>'.join(map(html.escape, remarks))}</p>"]
    # These classes keep a notebook from reading text between dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _results(summary: Mapping[str, Any] | None) -> tuple[list[Rows], list[str]]:
    if summary is None:
        return [], []
    warned = [f"Warning: {text}" for text in summary["warnings"][:MOST_WARNINGS]]
    if "fleet" not in summary:
        by_lead = [tables.lead_rows(summary)] if "by_lead" in summary else []
        return [tables.error_rows(summary), *by_lead], [*tables.remarks(summary), *warned]
    statuses = f"Sites: {fleet.status_line(summary['fleet']['statuses'])}."
    found = [fleet.spread_rows(summary), fleet.total_rows(summary, MOST_TOTALS)]
    return found, [statuses, *fleet.remarks(summary), *warned]


def _table(rows: Rows, side: str) -> str:
    def row(cells: list[str], tag: str) -> str:
        sides = ["left", *[side] * (len(cells) - 1)]
        pairs = zip(sides, map(html.escape, cells), strict=True)
        return "<tr>" + "".join(f'<{tag} style="text-align:{own}">{text}</{tag}>' for own, text in pairs) + "</tr>"

    body = "".join(row(own, "td") for own in rows[1:])
    return f"<table><thead>{row(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"
