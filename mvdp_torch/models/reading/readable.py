"""The methods with which users read a model."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from mvdp_torch.core.inputs import check_counts, check_level, check_seed
from mvdp_torch.errors import InputError
from mvdp_torch.models.reading.attributions import shapley_values
from mvdp_torch.models.reading.curves import curve
from mvdp_torch.models.reading.reader import Reader
from mvdp_torch.models.reading.regimes import Regimes

if TYPE_CHECKING:
    import pandas as pd

INTERVAL = ["estimate", "lower", "upper"]


class Readable:
    """A base of every model. Only those that have a `reader` can answer."""

    def reader(self) -> Reader | None:
        return None

    def _reading(self: Any) -> Reader:
        if not self.initialized:
            raise InputError("The model has nothing to tell until it is fitted.")
        if (reader := self.reader()) is None:
            raise InputError(f"Only the default model, or one plain DPGLM, can be read; this is {self.label()}.")
        return reader

    def _rows(self: Any, x: Any) -> Tensor:
        x = self.as_inputs(x)
        if x.ndim > 2:
            raise InputError(f"x has shape {tuple(x.shape)}, but the model expects (rows, {self.in_features}).")
        if not len(x):
            raise InputError("x has no rows.")
        return x

    @torch.no_grad()
    def summary(self, level: float = 0.9) -> "pd.DataFrame":
        """The regimes, each with its weight and its line, in the user's units and column names.

        One regime's line is the least squares fit to the predictions. A classifier's is in probabilities.

        Args:
            level: The probability of the intervals.

        Returns:
            A frame of regime, weight, target, term, estimate, lower and upper. Besides a column's coefficient, a term
            may be "(intercept)", the standard deviation "(noise)", or "(where) column" for that column's mean and range
            in the regime; one with no such row holds anywhere. A term that others determine has NaN.
            The rows with no regime hold the "(linear share)" of the
            prediction that the lines explain, and with groups the "(spread) column" between them and each
            "column=group"'s effect.

        Example:
            >>> import torch
            >>> import mvdp_torch as mv
            >>> x = torch.randn(200, 2)
            >>> table = mv.fit(mv.DPGLM(2, 1), x, 3 * x[:, 0] + 0.1 * torch.randn(200)).summary()
            >>> table.set_index("term").estimate.round(1)[["x0", "(noise)", "(linear share)"]].tolist()
            [3.0, 0.1, 1.0]
        """
        import pandas as pd

        reader, level = self._reading(), check_level(level)
        rows = list(
            Regimes(reader.components(), reader.encoder, level).rows(reader.targets, reader.model.task == "regression")
        )
        for name in reader.groups:
            labels, effects, spread = reader.group_effects(name, level)
            terms, values = (
                [f"(spread) {name}", *(f"{name}={label}" for label in labels)],
                torch.cat([spread[None], effects]),
            )
            for target, column in zip(reader.targets, values.unbind(1), strict=True):
                rows += [
                    (None, math.nan, target, term, *entry) for term, entry in zip(terms, column.tolist(), strict=True)
                ]
        return pd.DataFrame(rows, columns=["regime", "weight", "target", "term", *INTERVAL]).astype({"regime": "Int64"})

    def effect(self, column: str | int, values: Any = None, level: float = 0.9) -> "pd.DataFrame":
        """The mean prediction or probability over the training rows, as one column takes each of some values.

        Args:
            column: Its name, or its index. For a group column, the result is each group's own effect.
            values: By default, the column's levels, or even steps across its training values.
            level: The probability of the band, which is that of the curve and leaves out the noise.

        Returns:
            A frame of the column, target, estimate, lower and upper.

        Example:
            >>> import torch
            >>> import mvdp_torch as mv
            >>> x = torch.randn(200, 2)
            >>> model = mv.fit(mv.DPGLM(2, 1), x, 3 * x[:, 0] + 0.1 * torch.randn(200))
            >>> round(model.effect(0, [0.0, 1.0]).estimate.diff().sum())
            3
        """
        import pandas as pd

        reader, level = self._reading(), check_level(level)
        if (name := reader.column(column)) not in reader.groups:
            values, effects = curve(reader, name, values, level)
        elif values is None:
            values, effects, _ = reader.group_effects(name, level)
        else:
            raise InputError(f"Column {name!r} is a group, whose effects are all given; leave out the values.")
        table = pd.DataFrame(effects.transpose(0, 1).flatten(0, 1).numpy(force=True), columns=INTERVAL)
        table.insert(0, "target", np.repeat(reader.targets, len(values)))
        table.insert(0, "value" if name in table else name, np.tile(values, len(reader.targets)))
        return table

    def explain(self, x: Any) -> "pd.DataFrame":
        """Shapley values: what each column adds to each row's mean or probability, beyond that of the training rows.

        Args:
            x: The inputs (rows, in_features), as for `mv.fit`.

        Returns:
            A frame with a column for each that the model reads, and "baseline". A row sums to its prediction. With
            several targets, or more than two classes, the columns have those as their first level.

        Example:
            >>> import torch
            >>> import mvdp_torch as mv
            >>> x = torch.randn(200, 2)
            >>> model = mv.fit(mv.DPGLM(2, 1), x, 3 * x[:, 0] + 0.1 * torch.randn(200))
            >>> model.explain(x[:5]).columns.tolist()
            ['x0', 'x1', 'baseline']
        """
        import pandas as pd

        reader = self._reading()
        shares, baseline = shapley_values(reader, self._rows(x))
        values = torch.cat([shares, baseline.expand(len(shares), -1)[..., None]], 2).flatten(1).numpy(force=True)
        names = [*reader.encoder.features, "(baseline)" if "baseline" in reader.encoder.features else "baseline"]
        columns = names if len(reader.targets) == 1 else pd.MultiIndex.from_product([reader.targets, names])
        return pd.DataFrame(values, x.index if isinstance(x, pd.DataFrame) else None, columns)

    def sample_functions(self, x: Any, count: int = 100, seed: int | None = None) -> Tensor:
        """Joint draws of the mean function at some rows. Their variance is the predictive's `epistemic_variance`.

        Args:
            x: The inputs (rows, in_features), as for `mv.fit`. Gradients flow to a tensor.
            count: How many functions to draw.
            seed: The same seed and count give the same functions at any rows, but for the effects of groups and time.
                By default it is drawn from torch's generator.

        Returns:
            (count, rows, out_features).

        Example:
            >>> import torch
            >>> import mvdp_torch as mv
            >>> x = torch.randn(200, 2)
            >>> model = mv.fit(mv.DPGLM(2, 1), x, 3 * x[:, 0] + 0.1 * torch.randn(200))
            >>> model.sample_functions(x[:5], 20).shape
            torch.Size([20, 5, 1])
        """
        reader = self._reading()
        check_counts(count=count)
        seed = int(torch.randint(2**31, ())) if seed is None else check_seed(seed)
        return reader.draws(self._rows(x), int(count), torch.Generator().manual_seed(seed))
