"""What the estimators share: scikit-learn's checks, the call of `mv.fit`, and predictions in slices."""

import copy
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags, check_array, check_random_state, column_or_1d
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets, is_multilabel
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor, nn

from mvdp_torch.core.inputs import as_tensor, check_counts
from mvdp_torch.core.plain import check_plain, plain
from mvdp_torch.data.frames import array_table, as_pandas, needs_encoder, with_text_as_frame
from mvdp_torch.distributions.joint import Predictive
from mvdp_torch.errors import FitWarning, InputError
from mvdp_torch.models import DPLatentFactor
from mvdp_torch.models.assembly import assemble
from mvdp_torch.models.table.settings import SAMPLERS
from mvdp_torch.training.checkpoint import from_bytes, to_bytes
from mvdp_torch.training.fit import fit

# A predictive holds rows × components × outputs² numbers, so many rows are read in slices.
SLICE_ROWS = 4096
# The parameters that go to `assemble`, which wraps the model in an ensemble, or makes the default model.
ASSEMBLY = ("refine", "redundancy", "blend", "support", "beta", "group", "time", "exposure", "encoder", "monotone")

SAVED_ARRAYS = ("classes_", "feature_names_in_", "outlier_probability_")

Class = TypeVar("Class", bound=type)


@dataclass_transform(kw_only_default=True, eq_default=False)
def parameters(cls: Class) -> Class:
    """Write the constructor that scikit-learn wants, which only stores its arguments, from the annotations."""
    return dataclass(kw_only=True, repr=False, eq=False)(cls)  # type: ignore[return-value]


def _unmasked(values: Any) -> Any:
    """scikit-learn would drop a masked array's mask."""
    if not isinstance(values, np.ma.MaskedArray):
        return values
    return np.ma.filled(values.astype(np.float64 if values.dtype.kind in "biuf" else object), np.nan)


@parameters
class Estimator(BaseEstimator):
    """The fields here are for `mv.fit`. Those that subclasses add go to the model's constructor."""

    _model_class: ClassVar[Any]

    optimizer: str = "svrg"
    max_epochs: int | None = None
    tolerance: float = 1e-4
    fit_options: Mapping[str, Any] | None = None
    random_state: int | np.random.RandomState | None = None
    missing_targets: str = "skip"
    column_types: Mapping[str | int, str] | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the model's checkpoint, which later versions can read."""
        state = dict(super().__getstate__())
        # A model that no checkpoint can describe is pickled as it is.
        with suppress(KeyError, InputError):
            like = state["model_"].x_scaler.loc
            state["model_"] = {"checkpoint": to_bytes(state["model_"]), "like": like.new_empty(0)}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(stored := state.get("model_"), dict):
            # Copies, since they get the trained weights.
            modules = {name: copy.deepcopy(value) for name, value in state.items() if isinstance(value, nn.Module)}
            state = state | {"model_": from_bytes(stored["checkpoint"], modules).to(stored["like"]).eval()}
        super().__setstate__(state)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    @contextmanager
    def _refitting(self) -> Iterator[None]:
        """If the fit fails, the last one's model must go on answering, under its own columns and classes."""
        before = vars(self).copy()
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _check_x(self, X: Any, reset: bool) -> Any:
        """A frame is left to the model's encoder, which finds columns by name. An array gets scikit-learn's checks."""
        encoder = None if reset else self.model_.encoder
        if reset or encoder is not None:
            # SHAP and others pass a frame's rows as an array of objects.
            X = with_text_as_frame(X, encoder and encoder.inputs)
        if needs_encoder(X) and (reset or not (encoder is None or encoder.takes_as_array(X))):
            X = as_pandas(X)
            if not len(X):
                raise InputError("X has no rows.")
            return validate_data(self, X.rename(columns=str), skip_check_array=True) if reset else X
        return validate_data(self, _unmasked(X), reset=reset, dtype=np.float64, ensure_all_finite="allow-nan")

    def _saved(self) -> tuple[Any, dict[str, Any]]:
        """The model, and what a checkpoint holds besides it."""
        check_is_fitted(self)
        plain_parameters = {}
        for name, value in self.get_params(deep=False).items():
            try:
                check_plain(plain(value), name)
                plain_parameters[name] = plain(value)
            except InputError:
                message = (
                    f"{name} holds objects that a checkpoint cannot; predictions are the same, but a new fit lacks it."
                )
                warnings.warn(message, FitWarning, stacklevel=3)
        arrays = {name: vars(self)[name] for name in SAVED_ARRAYS if name in vars(self)}
        saved = {
            "class": type(self).__name__,
            "parameters": plain_parameters,
            "arrays": {name: [value.dtype.str, plain(value.tolist())] for name, value in arrays.items()},
            "values": {
                name: plain(vars(self)[name]) for name in ("n_features_in_", "_target_shape") if name in vars(self)
            },
        }
        check_plain(saved, "classes_")
        return self.model_, saved

    def _build(self, *shape: Any) -> Any:
        given = self.get_params(deep=False)
        assembly = ASSEMBLY if self._model_class.blendable else ()
        declared = {field.name for field in fields(Supervised)} | set(assembly)
        # A copy, since a gradient optimizer would train a basis module in place.
        options = copy.deepcopy({name: value for name, value in given.items() if name not in declared})
        check_counts(ensemble_size=(size := given.get("ensemble_size", 1)))
        settings = {name: given[name] for name in assembly if name in given}
        sizes = (self.n_features_in_, *shape)
        return assemble(
            self._model_class,
            sizes,
            options,
            size=None if size == 1 else size,
            sampled=self.optimizer == "gibbs",
            **settings,
        )

    def _train(self, model: Any, X: Any, y: Any, sample_weight: Any, censored: Any = None) -> Self:
        state = self.random_state
        settings = {
            "optimizer": self.optimizer,
            "max_epochs": self.max_epochs,
            "tolerance": self.tolerance,
            "seed": state if isinstance(state, Integral) else check_random_state(state).randint(2**31 - 1),
            "sample_weight": sample_weight,
            "missing_targets": self.missing_targets,
            "censored": censored,
            "column_types": self.column_types,
        }
        if not isinstance(self.fit_options, Mapping | None) or settings.keys() & (self.fit_options or {}):
            raise InputError(f"fit_options must be a dict of mv.fit's arguments other than {', '.join(settings)}.")
        self.model_ = fit(model, X, y, **settings, **(self.fit_options or {})).eval()
        return self

    def _fitted(self) -> Any:
        check_is_fitted(self)
        return self.model_

    def _query(self, X: Any) -> Any:
        check_is_fitted(self)
        X, encoder = self._check_x(X, reset=False), self.model_.encoder
        if isinstance(X, np.ndarray) and encoder is not None and encoder.inputs:
            return encoder.encode_features(array_table(X, encoder.inputs))
        return self.model_.as_features(X)

    @torch.inference_mode()
    def _map(self, read: Callable[[Any], Tensor], X: Any) -> np.ndarray:
        X, size = self._query(X), max(1, SLICE_ROWS // max(1, self.model_.out_features))
        return torch.cat([read(X[start : start + size]) for start in range(0, len(X), size)]).cpu().numpy()


@parameters
class Supervised(Estimator):
    ensemble_size: int = 1

    @property
    def feature_importances_(self) -> np.ndarray:
        """How much each column of X moves the predictions, (columns,). They sum to 1. Needs blend=True."""
        if not hasattr(getattr(self, "model_", None), "feature_importances"):
            raise AttributeError("Only a fitted estimator with blend=True has feature_importances_.")
        return self.model_.feature_importances.numpy(force=True)

    @property
    def changes_(self) -> list[int]:
        """The rows at which `partial_fit` found that the relation had changed, counted from the first training row."""
        return self.model_.changes_

    def _required(self, y: Any) -> Any:
        if y is None:
            raise InputError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        return as_pandas(y)

    def summary(self, level: float = 0.9) -> Any:
        """The regimes with their weights and coefficients, as a DataFrame; see `mv.TableModel.summary`."""
        return self._fitted().summary(level)

    def effect(self, column: str | int, values: Any = None, level: float = 0.9) -> Any:
        """The mean or probability along one column, with its band, as a DataFrame; see `mv.TableModel.effect`."""
        return self._fitted().effect(column, values, level)

    def explain(self, X: Any) -> Any:
        """Each row's Shapley values, which with a baseline sum to its prediction; see `mv.TableModel.explain`."""
        attributions = self._fitted().explain(self._query(X))
        return attributions.set_axis(X.index) if hasattr(X, "iloc") else attributions

    @torch.no_grad()
    def predict_distribution(self, X: Any) -> Any:
        """The whole predictive: a torch distribution with a batch entry for each row of X."""
        X = self._query(X)
        predictive = self.model_(X)
        if isinstance(predictive, Predictive) and self.model_.encoder is not None:
            predictive.names = self.model_.encoder.targets
        return predictive


class Regressor(RegressorMixin, Supervised):
    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _check_y(self, y: Any) -> Any:
        if hasattr(y := self._required(y), "isna"):
            return y
        return check_array(
            _unmasked(y), dtype=np.float64, ensure_2d=False, ensure_all_finite="allow-nan", input_name="y"
        )

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, censored: Any = None) -> Self:
        """Learn y, (n,) or (n, outputs), from X (n, d). Rows count in proportion to their `sample_weight`.

        `censored`, (n,) or in the shape of y, is True where y is only a lower bound. It needs blend=True.
        """
        with self._refitting():
            X, y = self._check_x(X, reset=True), self._check_y(y)
            self._target_shape = y.shape[1:]
            self._train(self._build(math.prod(y.shape[1:])), X, y, sample_weight, censored := as_pandas(censored))
            self.__dict__.pop("outlier_probability_", None)
            if hasattr(self.model_, "outlier_probability"):
                self.outlier_probability_ = self.model_.outlier_probability(X, y, censored).numpy(force=True)
        return self

    def _summarise(self, X: Any, read: Callable[[Any], list[Tensor]]) -> np.ndarray:
        """The k summaries that `read` takes from the predictive, each shaped as y was: (n, [outputs,] k)."""
        stacked = self._map(lambda rows: torch.stack(read(self.model_(rows)), -1), X)
        return stacked.reshape(len(stacked), *self._target_shape, -1)

    def predict(self, X: Any, return_std: bool = False) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The predictive mean, shaped as y was; with `return_std` also its standard deviation, noise included."""
        moments = self._summarise(X, lambda given: [given.mean, given.stddev] if return_std else [given.mean])
        return (moments[..., 0], moments[..., 1]) if return_std else moments[..., 0]

    def predict_quantiles(self, X: Any, quantiles: float | Sequence[float] = (0.05, 0.5, 0.95)) -> np.ndarray:
        """Each output's predictive quantiles: shaped as `predict`, with one more axis if `quantiles` is a list."""
        levels = as_tensor(quantiles, "quantiles", torch.empty(0, dtype=torch.float64))
        if not levels.numel():
            raise InputError("quantiles is empty; give probabilities such as [0.05, 0.95].")
        predicted = self._summarise(X, lambda given: list(given.icdf(levels.view(-1, 1, 1))))
        return predicted.reshape(*predicted.shape[:-1], *levels.shape)

    def sample_functions(self, X: Any, count: int = 100, seed: int | None = None) -> Any:
        """Joint draws (count, n, [outputs]) of the mean. A tensor X gives a tensor, with its gradients."""
        is_tensor = isinstance(X, Tensor)
        with torch.set_grad_enabled(is_tensor and X.requires_grad and torch.is_grad_enabled()):
            draws = self._fitted().sample_functions(X if is_tensor else self._query(X), count, seed)
        draws = draws.reshape(*draws.shape[:2], *self._target_shape)
        return draws if is_tensor else draws.numpy(force=True)


def _class_numbers(labels: np.ndarray, classes: np.ndarray) -> np.ndarray:
    numbers = {label: number for number, label in enumerate(classes.tolist())}
    if unknown := [label for label in labels.tolist() if label not in numbers]:
        raise InputError(
            f"y has the label {unknown[0]!r}, which is not among the classes {classes.tolist()}; give the first call "
            "of partial_fit all the classes, or fit again."
        )
    return np.array([numbers[label] for label in labels.tolist()])


class Classifier(ClassifierMixin, Supervised):
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn labels y (n,), numbers or text, from X (n, d). Rows count in proportion to their `sample_weight`."""
        with self._refitting():
            return self._fit(X, y, sample_weight)

    @available_if(lambda self: self.blend and self.optimizer not in SAMPLERS)
    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Learn from more rows, as `mv.TableModel.partial_fit` does.

        The first call fits. It must be given all the `classes`, unless its y holds them all.
        """
        if not hasattr(self, "model_"):
            with self._refitting():
                return self._fit(X, y, sample_weight, classes)
        if classes is not None and not np.array_equal(np.unique(classes), self.classes_):
            raise InputError(f"classes={classes!r} is not the same as on the first call, {self.classes_.tolist()}.")
        X, y = self._check_x(X, reset=False), np.asarray(self._required(y))
        if self.model_.task == "multiclass":
            y = _class_numbers(column_or_1d(y, warn=True), self.classes_)
        X = self._query(X) if isinstance(X, np.ndarray) else X
        self.model_.partial_fit(X, torch.tensor(y.astype(np.float64)), sample_weight=sample_weight)
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any, classes: Any = None) -> Self:
        import pandas as pd

        X, given = self._check_x(X, reset=True), self._required(y)
        y = check_array(_unmasked(given), dtype=None, ensure_2d=False, ensure_all_finite=False, input_name="y")
        known = ~pd.isna(y).reshape(len(y), -1).any(1)
        if not known.any():
            raise InputError("y has no row with a label: every one is NaN or missing.")
        # Without its gaps, a column of objects may turn out to hold numbers or booleans.
        labels = (
            y[known]
            if y.dtype != object
            else pd.DataFrame(y[known]).infer_objects().to_numpy().reshape(-1, *y.shape[1:])
        )
        check_classification_targets(labels)
        if is_multilabel(labels):
            if not self.__sklearn_tags__().classifier_tags.multi_label:
                raise InputError(f"y has {y.shape[1]} labels a row, and should be 1d; use DPLatentFactorClassifier.")
            self.classes_ = np.arange(y.shape[1])
            return self._train(self._build(y.shape[1], "multilabel"), X, given, sample_weight)
        numbers = np.full(len(y), np.nan)
        labels = column_or_1d(labels, warn=True)
        self.classes_ = np.unique(labels if classes is None else classes)
        numbers[known] = _class_numbers(labels, self.classes_)
        if len(self.classes_) < 2:
            raise InputError(f"y has only one class, {self.classes_[0]}; a classifier needs at least two.")
        task = ["multiclass"] if self._model_class is DPLatentFactor else []
        self._train(
            self._build(len(self.classes_), *task),
            X,
            pd.Series(numbers, name=getattr(given, "name", None)),
            sample_weight,
        )
        if (encoder := self.model_.encoder) is not None:
            classes = {encoder.targets[0]: list(map(str, self.classes_))}
            self.model_.metadata["columns"] = replace(encoder, classes=classes).to_dict()
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probabilities (n, classes), in the order of `classes_`."""
        return self._map(lambda rows: self.model_(rows).probs, X)

    # With just two labels, scikit-learn's scorers would take `predict_proba`'s columns for two classes.
    @available_if(lambda self: hasattr(self, "model_") and self.model_.task == "multilabel")
    def decision_function(self, X: Any) -> np.ndarray:
        """After a multilabel fit, each label's log odds (n, labels)."""
        return self._map(lambda rows: self.model_(rows).logits, X)

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class (n,); after a multilabel fit, 0 or 1 for each label (n, labels)."""
        probabilities = self.predict_proba(X)
        if self.model_.task == "multilabel":
            return (probabilities > 0.5).astype(int)
        return self.classes_[probabilities.argmax(1)]
