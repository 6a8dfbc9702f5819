"""What the train command tells of a model that can be read: its summary, and figures of its regimes and effects."""

import warnings
from pathlib import Path
from typing import Any

from mvdp_torch.cli.tasks import Figures
from mvdp_torch.data.formats.writing import write_csv
from mvdp_torch.errors import FitWarning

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
        sizes = model.explain(reader.background(128)).iloc[:, : len(self.encoder.features)].abs().mean().to_numpy()
        self.columns = [self.encoder.features[index] for index in (-sizes).argsort(kind="stable")]

    @property
    def _rows(self) -> Any:
        return self.table[self.table["target"] == self.target]

    @property
    def terms(self) -> list[str]:
        """The greatest coefficient of each column that has any, in the order of the `columns`."""
        rows = self._rows[(self._rows["regime"] == 0).fillna(False)]
        sizes = dict(zip(rows["term"], rows["estimate"].abs() / (rows["upper"] - rows["lower"] + 1e-300), strict=True))
        found = (
            [name for name in self.encoder.column(column).names(column) if name in sizes] for column in self.columns
        )
        return [max(names, key=sizes.__getitem__) for names in found if names]

    def write(self, path: Path) -> None:
        write_csv(path, [{name: own.astype(object).where(own.notna(), "") for name, own in self.table.items()}])

    def verdict(self) -> str:
        rows = self._rows
        share, count = rows[rows["term"] == "(linear share)"]["estimate"].iloc[0], rows["regime"].nunique()
        advice = "" if share >= LINEAR_ENOUGH else " Read the effects' curves rather than the coefficients."
        lines = "One regime, whose line explains" if count == 1 else f"{count} regimes, whose lines explain"
        return f"{lines} {share:.0%} of the prediction of {self.target}.{advice}"

    def head(self) -> Any:
        """The first regimes' main rows, and the groups' spreads."""
        rows, term = self._rows, self._rows["term"]
        main = term.isin([*self.terms[:PRINTED_TERMS], "(noise)"])
        placed = term.str.startswith("(where)") & (rows["weight"] < 1)
        printed = (rows["regime"] < PRINTED_REGIMES).fillna(False)
        spreads = term.isin([f"(spread) {name}" for name in self.groups])
        return rows[printed & (main | placed) | spreads].drop(columns="target")

    def figures(self) -> Figures:
        from mvdp_torch.evaluation.reading_plots import plot_effects, plot_regimes

        yield (
            "regimes",
            plot_regimes(self.table, self.target, [*self.terms[: SHOWN_COLUMNS - 1], "(noise)"], self.level),
        )
        with warnings.catch_warnings():
            # The curves pass through rows that the user never asked about.
            warnings.simplefilter("ignore", FitWarning)
            curves = [self.model.effect(name, level=self.level) for name in self.columns[:SHOWN_COLUMNS]]
        yield "effects", plot_effects(curves, self.target, self.level)


def as_text(table: Any) -> Any:
    """Rows of a summary with their numbers rounded, and empty cells where they have no regime."""
    forms = {"regime": "{}", "weight": "{:.0%}", "estimate": "{:.4g}", "lower": "{:.4g}", "upper": "{:.4g}"}
    return table.assign(
        **{
            name: table[name].astype(object).map(form.format, na_action="ignore").fillna("")
            for name, form in forms.items()
        }
    )
