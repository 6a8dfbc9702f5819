"""What differs between kinds of model, one class for each `model.task`: columns, metrics, figures and predictions.

Metrics and plots are imported where they are used, so that prediction does not wait for them to load.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import repeat
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical

from mvdp_torch.cli.sources import Splits
from mvdp_torch.data.dataset import Dataset
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.features.notes import listing
from mvdp_torch.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Figures = Iterator[tuple[str, "Figure"]]
# Numbers as tensors, and labels as arrays of text.
Columns = dict[str, Any]

# Rows are predicted in chunks, because a predictive holds rows × components × outputs numbers.
CHUNK_ROWS = 2048
FIGURE_ROWS = 2000
SUMMARY_TARGETS = 8


def _chunks(rows: Dataset, model: Any) -> Iterator[tuple[Tensor, Tensor]]:
    device = model.x_scaler.loc.device
    for x, y in zip(rows.x.split(CHUNK_ROWS), rows.y.split(CHUNK_ROWS), strict=True):
        yield x.to(device), y.to(device)


def _figure_rows(rows: Dataset) -> Dataset:
    return rows if len(rows) <= FIGURE_ROWS else rows.split(FIGURE_ROWS)[1]


def _with_features(rows: Dataset, count: int) -> Dataset:
    """The rows in which none of the first `count` features is missing."""
    return rows.take(~rows.x[:, :count].isnan().any(1))


def _require_targets(data: Splits, kind: str) -> None:
    if not data.encoder.targets:
        example = data.encoder.features[-1]
        raise InputError(f"{kind} needs the columns to predict; add, for example, data.targets=[{example}]")


def _latent_figures(model: Any, rows: Dataset) -> Figures:
    """The weights and, if the model has them, its columns' importances and its latent factors."""
    from mvdp_torch.evaluation import class_plots, plots

    yield "weights", plots.plot_weights(model.component_weights)
    if (importances := getattr(model, "feature_importances", None)) is not None:
        encoder = model.column_encoder
        names = encoder.inputs if len(encoder.inputs) == len(importances) else encoder.features
        yield "importances", plots.plot_importances(importances, names)
    model = model.variational_members()[0]
    if hasattr(model, "embed"):
        names = rows.class_names or rows.target_names
        yield "embedding", class_plots.plot_embedding(model.embed(rows.x), rows.y, names, model.task)


def _threshold(model: Any) -> float:
    return model.metadata.get("threshold", 0.5)


def label_probabilities(model: Any, rows: Dataset) -> Tensor:
    """A classifier's probabilities (n, classes or labels)."""
    return torch.cat([model(x).probs for x, _ in _chunks(rows, model)])


def _labels(names: Sequence[str], positions: Tensor) -> np.ndarray:
    return np.array(names, dtype=object)[positions.cpu().numpy()]


class Task(ABC):
    @abstractmethod
    def prepare(self, data: Splits) -> Splits:
        """The data as this kind of model takes it."""

    def model_sizes(self, rows: Dataset) -> tuple[int, ...]:
        """The model's positional arguments."""
        return len(rows.feature_names), len(rows.target_names)

    @abstractmethod
    def evaluate(self, model: Any, rows: Dataset, level: float) -> dict[str, float]:
        """Metrics in the user's units."""

    @abstractmethod
    def summary(self, scores: Mapping[str, float], level: float) -> dict[str, str]:
        """What `evaluate` gave, as labelled lines to print."""

    @abstractmethod
    def figures(self, model: Any, rows: Dataset, level: float) -> Figures:
        """Figures with their file names, drawn one at a time."""

    @abstractmethod
    def predict(self, model: Any, x: Tensor, encoder: ColumnEncoder, level: float) -> Columns:
        """The output file's columns, each (n,), for x (n, d)."""


class Regression(Task):
    def prepare(self, data: Splits) -> Splits:
        _require_targets(data, "Regression")
        if not (complete := ~data.test.y.isnan().any(1)).all():
            notice = f"Only the {int(complete.sum()):,} held-out rows that have every target are scored."
            data = replace(data, test=data.test.take(complete), notices=[*data.notices, notice])
        if not len(data.test) and data.train.y.isnan().any(1).all():
            raise InputError("No row has every target, so the fit cannot be scored; train on the targets in turn.")
        if len(data.encoder.targets) == 1 and data.train.y.unique().tolist() == [0, 1]:
            notice = "The target's 0 and 1 are taken as numbers; to take them as classes, use model=dp_probit."
            data = replace(data, notices=[*data.notices, notice])
        return data

    def evaluate(self, model: Any, rows: Dataset, level: float) -> dict[str, float]:
        from mvdp_torch.evaluation.metrics import regression_metrics, unsynced

        names, device = rows.target_names, model.x_scaler.loc.device
        density = getattr(model, "has_density", True)
        metrics = unsynced(regression_metrics(len(names), level, density=density)).to(device)
        marks = repeat(None) if rows.censored is None else rows.censored.to(device).split(CHUNK_ROWS)
        for (x, y), censored in zip(_chunks(rows, model), marks, strict=False):
            metrics.update(model(x), y, censored=censored)
        scores = {name: float(value) for name, value in metrics.compute().items()}
        # Targets may differ in their units, and then a mean over them says little.
        by_target = zip(names, metrics["rmse"].by_target().tolist(), strict=True) if len(names) > 1 else ()
        return scores | {f"rmse/{name}": value for name, value in by_target}

    def summary(self, scores: Mapping[str, float], level: float) -> dict[str, str]:
        by_target = [f"{name[5:]} {value:.4g}" for name, value in scores.items() if name.startswith("rmse/")]
        detail = f" ({', '.join(by_target)})" if 0 < len(by_target) <= SUMMARY_TARGETS else ""
        return {
            "RMSE": f"{scores['rmse']:.4g}{detail}",
            "Explained variance": f"{scores['explained_variance']:.4f}",
            **({"NLL a row": f"{scores['nll']:.4g}"} if "nll" in scores else {}),
            "CRPS": f"{scores['crps']:.4g}",
            "Coverage": f"{scores['coverage']:.1%} of values lie in their {100 * level:g}% interval",
        }

    def figures(self, model: Any, rows: Dataset, level: float) -> Figures:
        from mvdp_torch.evaluation import plots
        from mvdp_torch.evaluation.expert_plot import plot_experts

        rows = _figure_rows(rows)
        predictive = model(rows.x)
        # A lone input is the figure's axis, so a row without it has no place.
        if len(drawn := rows if rows.x.shape[1] > 1 else _with_features(rows, 1)):
            yield (
                "fit",
                plots.plot_fit(model, drawn.x, drawn.y, rows.feature_names, rows.target_names, level, drawn.censored),
            )
        if rows.x.shape[1] == 1 and len(drawn) and hasattr(predictive, "component_means"):
            yield "experts", plot_experts(model, drawn.x, drawn.y, rows.feature_names, rows.target_names)
        yield "predicted_observed", plots.plot_predicted_observed(predictive, rows.y, rows.target_names, rows.censored)
        yield "calibration", plots.plot_calibration(predictive, rows.y, rows.target_names, rows.censored)
        yield from _latent_figures(model, rows)

    def predict(self, model: Any, x: Tensor, encoder: ColumnEncoder, level: float) -> dict[str, Tensor]:
        return self.columns(model(x), encoder, level)

    def columns(self, predictive: Any, encoder: ColumnEncoder, level: float) -> dict[str, Tensor]:
        levels = torch.tensor([1 - level, 1 + level], dtype=torch.float64) / 2
        parts = {
            "mean": predictive.mean,
            "std": predictive.stddev,
            "lower": predictive.icdf(levels[0]),
            "upper": predictive.icdf(levels[1]),
        }
        return {
            f"{target}_{part}": values[:, index]
            for index, target in enumerate(encoder.targets)
            for part, values in parts.items()
        }


class Density(Task):
    def prepare(self, data: Splits) -> Splits:
        """A density has no targets, so any that the data names become further features."""
        encoder = data.encoder
        if not encoder.targets:
            return data

        def join(rows: Dataset) -> Dataset:
            x, names = torch.cat([rows.x, rows.y], 1), rows.feature_names + rows.target_names
            return Dataset(x, rows.y[:, :0], names, [], weight=rows.weight)

        notice = f"A density has no targets, so it also covers {', '.join(map(repr, encoder.targets))}."
        joined = replace(encoder, features=encoder.features + encoder.targets, targets=[], classes={}, inputs=[])
        return Splits(join(data.train), join(data.test), joined, [*data.notices, notice], data.seen)

    def model_sizes(self, rows: Dataset) -> tuple[int, ...]:
        return (len(rows.feature_names),)

    def evaluate(self, model: Any, rows: Dataset, level: float) -> dict[str, float]:
        from mvdp_torch.evaluation.metrics import density_metrics, unsynced

        metrics = unsynced(density_metrics()).to(model.component_weights.device)
        for x, _ in _chunks(rows, model):
            metrics.update(model.log_prob(x))
        return {name: float(value) for name, value in metrics.compute().items()}

    def summary(self, scores: Mapping[str, float], level: float) -> dict[str, str]:
        return {"NLL a row": f"{scores['nll']:.4g}"}

    def figures(self, model: Any, rows: Dataset, level: float) -> Figures:
        from mvdp_torch.evaluation import plots

        rows = _figure_rows(rows)
        # Only the first two columns are drawn.
        if len(rows := _with_features(rows, 2)):
            labels = model.responsibilities(rows.x).argmax(-1)
            yield "density", plots.plot_density(model.log_prob, rows.x.nan_to_num(), labels, rows.feature_names)
        yield "weights", plots.plot_weights(model.component_weights)

    def predict(self, model: Any, x: Tensor, encoder: ColumnEncoder, level: float) -> dict[str, Tensor]:
        return {"log_prob": model.log_prob(x), "component": model.responsibilities(x).argmax(-1)}


class Classification(Task):
    multilabel: bool

    def evaluate(self, model: Any, rows: Dataset, level: float) -> dict[str, float]:
        from mvdp_torch.evaluation.metrics import classification_metrics, unsynced

        metrics = classification_metrics(
            self.model_sizes(rows)[1], multilabel=self.multilabel, threshold=_threshold(model)
        )
        unsynced(metrics).to(model.x_scaler.loc.device)
        for x, y in _chunks(rows, model):
            metrics.update(model(x), y)
        scores = {name: float(value) for name, value in metrics.compute().items()}
        return scores | {"log_loss": scores["nll"] / len(rows.target_names)}

    def summary(self, scores: Mapping[str, float], level: float) -> dict[str, str]:
        return {
            "Log loss": f"{scores['log_loss']:.4g}{' a label' if self.multilabel else ''}",
            "Accuracy": f"{scores['accuracy']:.1%}{' of labels' if self.multilabel else ''}",
            "AUC": "undefined, as these rows do not differ" if math.isnan(scores["auc"]) else f"{scores['auc']:.3f}",
            "F1": f"{scores['macro_f1']:.3f} macro, {scores['micro_f1']:.3f} micro",
            **({"NLL a row": f"{scores['nll']:.4g}"} if self.multilabel else {}),
            "Calibration error": f"{scores['calibration_error']:.3f}",
        }

    def figures(self, model: Any, rows: Dataset, level: float) -> Figures:
        from mvdp_torch.evaluation import class_plots

        # These two count every row, so that they agree with the metrics.
        predictive = (Bernoulli if self.multilabel else Categorical)(label_probabilities(model, rows))
        names = rows.class_names or rows.target_names
        yield "reliability", class_plots.plot_reliability(predictive, rows.y, names)
        yield "confusion", class_plots.plot_confusion(predictive, rows.y, names, _threshold(model))
        yield from _latent_figures(model, _figure_rows(rows))


class Multiclass(Classification):
    multilabel = False

    def prepare(self, data: Splits) -> Splits:
        _require_targets(data, "A classifier")
        (target,), names = data.encoder.targets, data.train.class_names
        seen, tested = ([names[int(index)] for index in rows.y.unique()] for rows in (data.train, data.test))
        if len(seen) < 2:
            raise InputError(f"Every training row has {target} = {seen[0]!r}; a classifier needs at least two classes.")
        if unseen := [name for name in tested if name not in seen]:
            raise InputError(
                f"The class {unseen[0]!r} is in the held-out rows but was not seen in training; "
                "use data.split=random, which keeps every class in training."
            )
        return replace(
            data, notices=[*data.notices, f"The target {target!r} has {len(names)} classes: {listing(names)}."]
        )

    def model_sizes(self, rows: Dataset) -> tuple[int, ...]:
        return len(rows.feature_names), len(rows.class_names)

    def predict(self, model: Any, x: Tensor, encoder: ColumnEncoder, level: float) -> Columns:
        probs, (target,) = model(x).probs, encoder.targets
        names = encoder.classes.get(target) or [str(index) for index in range(probs.shape[1])]
        by_class = {f"{target}_prob_{name}": values for name, values in zip(names, probs.T, strict=True)}
        return {f"{target}_pred": _labels(names, probs.argmax(1)), **by_class}


class Multilabel(Classification):
    multilabel = True

    def prepare(self, data: Splits) -> Splits:
        _require_targets(data, "A classifier")
        targets, y, notices = data.encoder.targets, data.train.y, list(data.notices)
        constant = [name for name, same in zip(targets, (y == y[0]).all(0), strict=True) if same]
        if constant == targets:
            raise InputError("Every training row has the same labels; a classifier needs rows that differ.")
        if constant:
            notices.append(f"Every training row has the same {listing(constant)}, so the other value cannot be learnt.")
        for name, (absent, present) in data.encoder.classes.items():
            if present != "1":
                notices.append(f"The label {name!r} is present where it is {present!r}, and absent where {absent!r}.")
        return replace(data, notices=notices)

    def predict(self, model: Any, x: Tensor, encoder: ColumnEncoder, level: float) -> Columns:
        columns: Columns = {}
        for target, probs in zip(encoder.targets, model(x).probs.T, strict=True):
            present = probs > _threshold(model)
            columns[f"{target}_pred"] = _labels(encoder.classes.get(target, ["0", "1"]), present.long())
            columns[f"{target}_prob"] = probs
        return columns


TASKS: dict[str, Task] = {
    "regression": Regression(),
    "density": Density(),
    "multiclass": Multiclass(),
    "multilabel": Multilabel(),
}
