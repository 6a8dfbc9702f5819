"""A run's report as one HTML file. It has no script and fetches nothing, and all text in it is escaped."""

import base64
import csv
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from itertools import islice
from pathlib import Path
from typing import Any

from mvdp_torch.cli.fitting.reading import Reading, as_text
from mvdp_torch.cli.runs.run_folder import OUTLIERS, REPORT, SUMMARY
from mvdp_torch.cli.sources import Splits
from mvdp_torch.core.files import atomic_path

MAX_TABLE_ROWS, MAX_SUSPECTS = 300, 50
MARKS = {
    "(noise)": "(noise) is the standard deviation of the target about its prediction.",
    "(where)": "(where) says which rows a regime holds: a column's mean and range, or a level's share of the rows.",
    "(spread)": "(spread) is the standard deviation of the groups' effects, of which each is at its latest time.",
}
CLUSTERS = "A number has its mean and its range in the cluster. A level has its share of the cluster's rows."
HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #22262b; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1, p, li, td { overflow-wrap: anywhere; }
h2 { margin-top: 2rem; border-bottom: 1px solid #d9dde2; }
div { overflow-x: auto; } img { max-width: 100%; vertical-align: top; } summary { cursor: pointer; color: #1f6fb2; }
table { border-collapse: collapse; margin: .6rem 0; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: .2rem .8rem .2rem 0; border-bottom: 1px solid #eceef1; min-width: 4rem; }
</style>"""


def _tag(name: str, text: Any) -> str:
    return f"<{name}>{escape(str(text))}</{name}>"


def _table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    lines = [
        "".join(_tag("th", cell) for cell in header),
        *("".join(_tag("td", cell) for cell in row) for row in islice(rows, MAX_TABLE_ROWS)),
    ]
    return "<div><table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table></div>"


def _folded(title: str, count: int, html: str) -> str:
    shown = f"the first {MAX_TABLE_ROWS} of {count:,}" if count > MAX_TABLE_ROWS else f"{count:,}"
    return f"<details>{_tag('summary', f'{title} ({shown})')}{html}</details>"


def _images(folder: Path, *names: str) -> str:
    html = ""
    for name in names:
        if (path := folder / "figures" / f"{name}.png").is_file():
            # A PNG's width is in its header. All figures are shown at one scale, so that their text has one size.
            width = int.from_bytes((image := path.read_bytes())[16:20]) * 6 // 10
            source = f"data:image/png;base64,{base64.b64encode(image).decode()}"
            html += f'<img alt="{name}" width="{width}" src="{source}">'
    return html


def _regimes(reading: Reading, folder: Path) -> str:
    head, whole = as_text(reading.head()), as_text(reading.table)
    change = "the target" if reading.is_real else "the probability, where 0.01 is a percentage point,"
    meaning = (
        f"A coefficient is the average change in {change} for one unit of its term, the others being equal, with a "
        f"{100 * reading.level:g}% interval. It describes these rows, and need not be a cause. {SUMMARY} has them all."
    )
    meaning += "".join(f" {text}" for mark, text in MARKS.items() if whole["term"].str.startswith(mark).any())
    return "".join(
        [
            _tag("p", reading.verdict()),
            _table(head.columns, head.to_numpy()),
            _tag("p", meaning),
            _images(folder, "regimes"),
            _folded("All terms", len(whole), _table(whole.columns, whole.to_numpy())),
        ]
    )


def _suspects(folder: Path) -> str:
    if not (folder / OUTLIERS).is_file():
        return ""
    with (folder / OUTLIERS).open(encoding="utf-8", newline="") as file:
        header, *rows = islice(csv.reader(file), MAX_SUSPECTS + 2)
    if not rows:
        return _tag("p", "No target looks like a gross error.")
    more = f" These are the first {MAX_SUSPECTS}; {OUTLIERS} has them all." * (len(rows) > MAX_SUSPECTS)
    rounded = ([*row[:2], *(cell and f"{float(cell):.6g}" for cell in row[2:])] for row in rows[:MAX_SUSPECTS])
    return _tag(
        "p", f"These targets look like gross errors, and the fit left out those among its rows.{more}"
    ) + _table(header, rounded)


def write_report(
    folder: Path,
    label: str,
    data: Splits,
    scored: str,
    scores: Mapping[str, Mapping[str, str]],
    reading: Reading | None,
    clusters: Any = None,
) -> None:
    """`scores` has each model's labelled figures, on the rows that `scored` describes."""
    columns, title = data.encoder.report, f"Report: {', '.join(data.encoder.targets[:5]) or 'a density'}"
    measures: Sequence[str] = list(next(iter(scores.values())))
    effects = "Each curve is the mean prediction as one column alone is moved. A group's is how far it moves that."
    sections = {
        "What was read": "<ul>"
        + "".join(_tag("li", note) for note in data.notices)
        + "</ul>"
        + _folded("Columns", len(columns), _table(["column", "read as"], columns.items())),
        "Scores": _tag("p", scored)
        + _table(["", *scores], ([name, *(lines.get(name, "") for lines in scores.values())] for name in measures)),
        "Calibration": _images(folder, "calibration", "predicted_observed", "reliability", "confusion"),
        "Regimes": "" if reading is None else _regimes(reading, folder),
        "Clusters": "" if clusters is None else _tag("p", CLUSTERS) + _table(clusters, as_text(clusters).to_numpy()),
        "Effects": ("" if reading is None else _tag("p", effects) + _images(folder, "effects"))
        + _images(folder, "importances", "density"),
        "Suspect rows": _suspects(folder),
    }
    body = [
        _tag("h1", title),
        _tag("p", f"The model is {label}."),
        *(_tag("h2", name) + html for name, html in sections.items() if html),
    ]
    with atomic_path(folder / REPORT) as temporary:
        page = "\n".join([HEAD, _tag("title", title), "</head><body>", *body, "</body></html>\n"])
        temporary.write_text(page, encoding="utf-8", errors="replace")
