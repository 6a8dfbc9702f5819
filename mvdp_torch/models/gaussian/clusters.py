"""A `DPGMM`'s clusters and rows in the user's own columns."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from mvdp_torch.core.calendar import DAY
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.features.columns import Category, Date, Number

if TYPE_CHECKING:
    import pandas as pd


def categorical_features(encoder: ColumnEncoder) -> list[list[int]]:
    """For each of the `encoder`'s categories, the features that mark its levels; for true and false, the one."""
    groups = []
    for name in encoder.features:
        column, start = encoder.column(name), encoder.position(name)
        if isinstance(column, Category):
            groups.append(list(range(start, start + len(column.levels) + bool(column.rare))))
        elif isinstance(column, Number) and column.boolean:
            groups.append([start])
    return groups


def cluster_table(model: Any, level: float) -> "pd.DataFrame":
    """See `DPGMM.summary`."""
    import pandas as pd

    encoder, (means, covariances) = model.encoder, model.moments()
    names = [f"x{index}" for index in range(model.in_features)] if encoder is None else encoder.feature_names
    means, spreads = means.numpy(force=True), covariances.diagonal(0, 1, 2).sqrt().numpy(force=True)
    ends = means + np.multiply.outer(stats.norm.interval(level), spreads)
    marks = [feature for group in model.categorical for feature in group]
    counts = 1 + model.posterior.weights.counts(len(means)).numpy(force=True)[:, None]
    ends[..., marks] = stats.beta.interval(level, counts * means[:, marks], counts * (1 - means[:, marks]))
    return pd.DataFrame(
        {
            "cluster": np.arange(len(means)).repeat(len(names)),
            "weight": model.component_weights.numpy(force=True).repeat(len(names)),
            "term": names * len(means),
            **{name: part.ravel() for name, part in zip(("estimate", "lower", "upper"), (means, *ends), strict=True)},
        }
    )


def decoded(encoder: ColumnEncoder, x: Tensor) -> dict[str, np.ndarray]:
    """The numbers, dates and likeliest named levels that the features x (n, d) stand for. Text has no inverse."""
    columns, features = {}, x.numpy(force=True)
    for name in encoder.features:
        column, values = encoder.column(name), features[:, encoder.position(name) :]
        if isinstance(column, Category):
            labels = np.array([level or None for level in column.levels] + ["(rare)"] * bool(column.rare), object)
            columns[name] = labels[values[:, : len(labels)].argmax(1)]
        elif isinstance(column, Date):
            columns[name] = (column.origin + values[:, 0] * DAY).round().astype("int64").astype("M8[s]")
        elif isinstance(column, Number) and column.duration:
            columns[name] = (1000 * values[:, 0]).round().astype("int64").astype("m8[ms]")
        elif isinstance(column, Number):
            columns[name] = values[:, 0] > 0.5 if column.boolean else values[:, 0]
    return columns


def imputed_frame(model: Any, frame: "pd.DataFrame") -> "pd.DataFrame":
    """The `frame`, with its missing numbers, dates and levels filled in."""
    import pandas as pd

    encoder, x, unnamed = model.encoder, model.query(frame).clone(), []
    labels = {" ".join(str(label).split()).casefold(): label for label in frame.columns}
    for name in encoder.features:
        if isinstance(column := encoder.column(name), Category):
            marks = x[:, (start := encoder.position(name)) : start + len(column.levels) + bool(column.rare)]
            # A fit may have taken a missing cell for a level of its own.
            marks[torch.tensor(frame[labels[name.casefold()]].isna().to_numpy())] = torch.nan
            names = [*column.levels, *[""] * bool(column.rare)]
            unnamed += [start + index for index, level in enumerate(names) if not level and any(names)]
    filled, frame = model.impute(x), frame.copy()
    filled[:, unnamed] = -1
    for name, values in decoded(encoder, filled).items():
        if (gaps := (cells := frame[label := labels[name.casefold()]]).isna()).any():
            guesses = pd.Series(values, frame.index)
            if values.dtype.kind == "M" and getattr(cells.dtype, "tz", None):
                guesses = guesses.dt.tz_localize("UTC").dt.tz_convert(cells.dtype.tz)
            elif values.dtype == object:
                # The levels are text, and the column may hold numbers.
                spelled = {str(cell).removesuffix(".0"): cell for cell in cells[~gaps].unique()}
                guesses = guesses.map(lambda level, spelled=spelled: spelled.get(level, level))
            frame[label] = cells.astype(object).mask(gaps, guesses).infer_objects()
    return frame
