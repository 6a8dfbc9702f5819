"""What the train command tells of a model that can be read: its summary, and figures of its regimes and effects."""

import math
from pathlib import Path
from typing import Any

from mvdp_torch.cli.tasks import Figures
from mvdp_torch.data.formats.writing import write_csv
from mvdp_torch.models.reading.attributions import typical_sizes

SHOWN_COLUMNS, PRINTED_REGIMES, PRINTED_TERMS = 6, 3, 4
# If the regimes' linear fits explain less than this share of the prediction, their coefficients may mislead.
LINEAR_ENOUGH = 0.8


class Reading:
    """A model's summary `table`, and what is printed and drawn of it for the first target.

    `columns` lists the features, with those that move the predictions most first.
    """

    def __init__(self, model: Any, level: float) -> None:
        self.model, self.level, self.table = model, level, model.summary(level)
        reader = model.reader()
        self.target, self.groups, self.encoder = reader.targets[0], reader.groups, reader.encoder
        self.columns = [self.encoder.features[index] for index in typical_sizes(reader).argsort(descending=True)]
        self.is_real = model.task == "regression"
        # What the figures and the verdict call the thing that is predicted.
        self.subject = self.target if self.is_real else f"the probability of {self.target}"

    @property
    def _rows(self) -> Any:
        return self.table[self.table["target"] == self.target]

    @property
    def terms(self) -> list[str]:
        """The clearest coefficient of each column that has a readable one, in the order of the `columns`."""
        rows = self._rows[(self._rows["regime"] == 0).fillna(False) & (self._rows["upper"] > self._rows["lower"])]
        sizes = dict(zip(rows["term"], rows["estimate"].abs() / (rows["upper"] - rows["lower"]), strict=True))
        # A date's waves, a target encoding, and levels that other columns partly determine mean nothing alone.
        unknown = set(self._rows["term"][self._rows["estimate"].isna()])
        choices = (
            [name for name in self.encoder.column(column).names(column) if name in sizes and _is_plain(name, column)]
            for column in self.columns
            if unknown.isdisjoint(self.encoder.column(column).names(column))
        )
        return [max(names, key=sizes.__getitem__) for names in choices if names]

    def label(self, term: str) -> str:
        """The `term`, with what a level is compared with, or a trend's unit."""
        rows = self._rows
        references = set(rows["term"][(rows["lower"] == 0) & (rows["upper"] == 0)])
        for column in self.columns:
            if term in (names := self.encoder.column(column).names(column)) and term not in references:
                if term.startswith(f"{column}="):
                    others = [name.removeprefix(f"{column}=").strip("()") for name in names if name in references]
                    return f"{term} (against {others[0] if others else 'the unlisted levels'})"
                return f"{column} (a day later)" if term == f"{column}:elapsed" else term
        return term

    def verdict(self) -> str:
        rows = self._rows
        share, count = rows[rows["term"] == "(linear share)"]["estimate"].iloc[0], rows["regime"].nunique()
        advice = "" if share >= LINEAR_ENOUGH else " Read the effects' curves rather than the coefficients."
        lines = "One regime, whose line explains" if count == 1 else f"{count} regimes, whose lines explain"
        subject = f"the prediction of {self.target}" if self.is_real else self.subject
        groups = ", apart from the groups' effects" * bool(self.groups)
        return f"{lines} {math.floor(100 * share + 1e-6)}% of the variation in {subject}{groups}.{advice}"

    def head(self) -> Any:
        """The first regimes' main rows, and the groups' spreads."""
        rows, term = self._rows, self._rows["term"]
        main = term.isin([*self.terms[:PRINTED_TERMS], "(noise)"])
        placed = term.str.startswith("(where)") & (rows["weight"] < 1)
        printed = (rows["regime"] < PRINTED_REGIMES).fillna(False)
        rows = rows[printed & (main | placed) | term.isin([f"(spread) {name}" for name in self.groups])]
        return rows.assign(term=rows["term"].map(self.label)).drop(columns="target")

    def figures(self) -> Figures:
        from mvdp_torch.evaluation.reading_plots import plot_effects, plot_regimes

        terms = [*self.terms[: SHOWN_COLUMNS - 1], *["(noise)"] * self.is_real] or ["(intercept)"]
        table = self._rows[self._rows["term"].isin(terms)]
        table = table.assign(term=table["term"].map(self.label), target=self.subject)
        yield "regimes", plot_regimes(table, self.subject, list(map(self.label, terms)), self.level)
        curves = [self.model.effect(name, level=self.level) for name in self.columns[:SHOWN_COLUMNS]]
        curves = [curve[curve["target"] == self.target].assign(target=self.subject) for curve in curves]
        yield "effects", plot_effects(curves, self.subject, self.level)


def _is_plain(term: str, column: str) -> bool:
    return not term.startswith(f"{column}:") or term == f"{column}:elapsed"


def write_table(path: Path, table: Any) -> None:
    write_csv(path, [{name: cells.astype(object).where(cells.notna(), "") for name, cells in table.items()}])


def as_text(table: Any) -> Any:
    """Rows of a summary with their numbers rounded, and empty cells where they have no regime."""
    forms = {"regime": "{}", "weight": "{:.0%}", "estimate": "{:.4g}", "lower": "{:.4g}", "upper": "{:.4g}"}
    return table.assign(
        **{
            name: table[name].astype(object).map(form.format, na_action="ignore").fillna("")
            for name, form in forms.items()
            if name in table
        }
    )
