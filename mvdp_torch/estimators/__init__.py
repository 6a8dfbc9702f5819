"""scikit-learn estimators over the models. Each holds its fitted torch model in `model_`."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import torch
from sklearn.base import DensityMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.metaestimators import available_if
from torch import nn

from mvdp_torch.data.frames import as_pandas
from mvdp_torch.estimators.base import SAVED_ARRAYS, Classifier, Estimator, Regressor, parameters
from mvdp_torch.models import DPGLM, DPGMM, BetaLinearRegression, DPLatentFactor, DPProbit, MatrixDPRegression
from mvdp_torch.models.assembly import embeds
from mvdp_torch.models.gaussian.clusters import decoded, imputed_frame
from mvdp_torch.models.table.outliers import BETA
from mvdp_torch.models.table.settings import SAMPLERS

__all__ = [
    "BetaLinearRegressor",
    "DPGLMRegressor",
    "DPGMMDensity",
    "DPLatentFactorClassifier",
    "DPLatentFactorRegressor",
    "DPProbitClassifier",
    "MatrixDPRegressor",
]


def _from_saved(model: Any, saved: Mapping[str, Any], modules: Mapping[str, nn.Module]) -> Any:
    """The estimator that `_saved` described, around its loaded `model`."""
    if saved["class"] not in __all__:
        raise KeyError(saved["class"])
    estimator = globals()[saved["class"]](**saved["parameters"], **modules)
    for name in SAVED_ARRAYS:
        if name in saved["arrays"]:
            setattr(estimator, name, np.array(saved["arrays"][name][1], dtype=saved["arrays"][name][0]))
    estimator.n_features_in_, estimator.model_ = saved["values"]["n_features_in_"], model.eval()
    estimator._target_shape = tuple(saved["values"].get("_target_shape", ()))
    return estimator


@parameters
class _GaussianMixtureOptions:
    truncation: int = 100
    weights: str = "stick_breaking"
    concentration: float = 1.0
    covariance: str = "full"
    learn_prior: bool = True
    infer_components: bool = True
    input_prior: Mapping[str, Any] | None = None
    memory: float | None = None


@parameters
class _TableOptions:
    encoder: Mapping[str, Any] | None = None
    group: str | int | Sequence[str | int] | None = None
    time: str | int | None = None
    monotone: Mapping[str | int, int] | Sequence[int] | None = None


@parameters
class _LatentFactorOptions(_TableOptions):
    _model_class: ClassVar[Any] = DPLatentFactor

    blend: bool = True
    num_factors: int | None = None
    truncation: int = 20
    concentration: float = 1.0


@parameters
class DPGLMRegressor(_GaussianMixtureOptions, _TableOptions, Regressor):
    """The default model, `mv.TableModel`; with `ensemble_size=1, refine=False`, one plain `mv.DPGLM`.

    It takes the options of `mv.DPGLM` by keyword, and these. X is an array or a frame (rows, columns).

    Args:
        support: "auto", "real", "positive", "nonnegative", "count", "unit", bounds such as (0, 100), or a list of
            them, as in `mv.TableModel`.
        group, time, exposure: The columns of X that have these roles, by name or index, as in `mv.TableModel`.
        beta: The robustness to gross errors in y, as in `mv.TableModel`. 0 trusts every target.
        blend: False gives a refined `mv.Ensemble`, as does setting `input_prior` or `expert_prior`.
        encoder: A dict of `mv.TableModel`'s `size`, `width`, `num_basis`, `lr` and `max_steps`.
        monotone: The columns along which predictions only rise or fall, as {"price": -1}; see `mv.TableModel`.
        refine, redundancy: As in `mv.Ensemble`.
        ensemble_size: How many restarts to average, with blend=False.
        optimizer, max_epochs, tolerance, missing_targets, column_types: As in `mv.fit`.
        fit_options: A dict of `mv.fit`'s other arguments.
        random_state: An integer is `mv.fit`'s seed; a `RandomState` or None draws one.

    Attributes:
        model_: The fitted torch model.
        feature_importances_: How much each column of X moves the predictions. They sum to 1.
        outlier_probability_: For each training row, the probability that its target is a gross error. Those above 0.5
            were left out. Only with blend=True.

    Example:
        >>> import torch
        >>> x = torch.randn(200, 2)
        >>> y = x[:, 0].abs() + 0.1 * torch.randn(200)
        >>> from mvdp_torch.estimators import DPGLMRegressor
        >>> DPGLMRegressor().fit(x, y).predict_quantiles(x[:5], [0.05, 0.95]).shape
        (5, 2)
    """

    _model_class = DPGLM

    ensemble_size: int = 4
    refine: bool = True
    redundancy: float | None = None
    blend: bool = True
    support: Any = "auto"
    exposure: str | int | None = None
    beta: float = BETA
    degree: int = 1
    expert_prior: Mapping[str, Any] | None = None

    def _has_head(self) -> bool:
        priors = {"input_prior": self.input_prior, "expert_prior": self.expert_prior}
        return self.optimizer not in SAMPLERS and embeds(DPGLM, priors, self.blend, self.refine)

    @available_if(_has_head)
    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None, *, censored: Any = None) -> Self:
        """Learn from more rows, in their order, as `mv.TableModel.partial_fit` does. The first call fits."""
        if not hasattr(self, "model_"):
            return self.fit(X, y, sample_weight, censored=censored)
        X, y = self._check_x(X, reset=False), self._check_y(y)
        X = self._query(X) if isinstance(X, np.ndarray) else X
        self.model_.partial_fit(X, y, sample_weight=sample_weight, censored=as_pandas(censored))
        return self


@parameters
class MatrixDPRegressor(Regressor):
    """`mv.MatrixDPRegression`, with its options.

    It takes the options of `mv.MatrixDPRegression` by keyword, and these. X is an array or a frame (rows, columns).

    Args:
        ensemble_size: How many restarts to average.
        optimizer, max_epochs, tolerance, missing_targets, column_types: As in `mv.fit`.
        fit_options: A dict of `mv.fit`'s other arguments.
        random_state: An integer is `mv.fit`'s seed; a `RandomState` or None draws one.

    Attributes:
        model_: The fitted torch model.

    Example:
        >>> import torch
        >>> x = torch.randn(200, 2)
        >>> y = x[:, 0].abs() + 0.1 * torch.randn(200)
        >>> from mvdp_torch.estimators import MatrixDPRegressor
        >>> MatrixDPRegressor(num_basis=10, max_epochs=5).fit(x, y).predict(x[:5]).shape
        (5,)
    """

    _model_class = MatrixDPRegression

    basis: str | nn.Module = "laplace"
    num_basis: int = 200
    kernel_width: float | None = None
    truncation: int = 10
    weights: str = "stick_breaking"
    concentration: float = 3.0
    tau_prior: Sequence[float] = (5.0, 0.5)
    omega_prior: Sequence[float] = (20.0, 0.5)
    covariance_prior: Mapping[str, Any] | None = None
    warmup_rows: int = 500


@parameters
class BetaLinearRegressor(Regressor):
    """`mv.BetaLinearRegression`, with its options.

    It takes the options of `mv.BetaLinearRegression` by keyword, and these. X is an array or a frame (rows, columns).

    Args:
        ensemble_size: How many restarts to average.
        optimizer, max_epochs, tolerance, missing_targets, column_types: As in `mv.fit`.
        fit_options: A dict of `mv.fit`'s other arguments.
        random_state: An integer is `mv.fit`'s seed; a `RandomState` or None draws one.

    Attributes:
        model_: The fitted torch model.

    Example:
        >>> import torch
        >>> x = torch.randn(200, 2)
        >>> y = x[:, 0].abs() + 0.1 * torch.randn(200)
        >>> from mvdp_torch.estimators import BetaLinearRegressor
        >>> BetaLinearRegressor().fit(x, y).predict(x[:5], return_std=True)[1].shape
        (5,)
    """

    _model_class = BetaLinearRegression

    beta: float = 0.25
    prior_variance: float = 100.0
    noise_prior: Sequence[float] = (1.0, 1.0)


@parameters
class DPLatentFactorRegressor(_LatentFactorOptions, Regressor):
    """`mv.DPLatentFactor` for regression, with its options.

    It takes the options of `mv.DPLatentFactor` by keyword, and these. X is an array or a frame (rows, columns).

    Args:
        beta: The default model's robustness to gross errors in y. 0 trusts every target.
        blend: Whether to fit an `mv.TableModel`, whose own head predicts. False gives the paper's model alone.
        encoder: A dict of `mv.TableModel`'s `size`, `width`, `num_basis`, `lr` and `max_steps`.
        monotone: The columns along which predictions only rise or fall, as {"price": -1}; see `mv.TableModel`.
        group, time: The columns of X that have these roles, by name or index.
        ensemble_size: How many restarts to average, with blend=False.
        optimizer, max_epochs, tolerance, missing_targets, column_types: As in `mv.fit`.
        fit_options: A dict of `mv.fit`'s other arguments.
        random_state: An integer is `mv.fit`'s seed; a `RandomState` or None draws one.

    Attributes:
        model_: The fitted torch model.
        feature_importances_: How much each column of X moves the predictions. They sum to 1.
        outlier_probability_: For each training row, the probability that its target is a gross error. Those above 0.5
            were left out. Only with blend=True.

    Example:
        >>> import torch
        >>> x = torch.randn(200, 2)
        >>> y = x[:, 0].abs() + 0.1 * torch.randn(200)
        >>> from mvdp_torch.estimators import DPLatentFactorRegressor
        >>> DPLatentFactorRegressor(max_epochs=5).fit(x, y).predict(x[:5]).shape
        (5,)
    """

    beta: float = BETA


@parameters
class DPProbitClassifier(_TableOptions, Classifier):
    """`mv.DPProbit`, with its options.

    It takes the options of `mv.DPProbit` by keyword, and these. X is an array or a frame (rows, columns).

    Args:
        blend: Whether to fit an `mv.TableModel`, whose own head predicts. False gives the paper's model alone.
        encoder: A dict of `mv.TableModel`'s `size`, `width`, `num_basis`, `lr` and `max_steps`.
        monotone: The columns along which predictions only rise or fall, as {"price": -1}; see `mv.TableModel`.
        group, time: The columns of X that have these roles, by name or index.
        ensemble_size: How many restarts to average.
        optimizer, max_epochs, tolerance, missing_targets, column_types: As in `mv.fit`.
        fit_options: A dict of `mv.fit`'s other arguments.
        random_state: An integer is `mv.fit`'s seed; a `RandomState` or None draws one.

    Attributes:
        model_: The fitted torch model.
        feature_importances_: How much each column of X moves the predictions. They sum to 1.

    Example:
        >>> import torch
        >>> x = torch.randn(200, 2)
        >>> from mvdp_torch.estimators import DPProbitClassifier
        >>> DPProbitClassifier(max_epochs=5).fit(x, x[:, 0] > 0).predict_proba(x[:5]).shape
        (5, 2)
    """

    _model_class = DPProbit

    blend: bool = True
    num_basis: int = 100
    kernel_width: float | None = None
    truncation: int = 3
    concentration: float = 1.0
    scale_prior: Sequence[float] = (0.5, 0.5)


@parameters
class DPLatentFactorClassifier(_LatentFactorOptions, Classifier):
    """`mv.DPLatentFactor` for classes, or for several labels a row if y is a matrix of 0 and 1.

    It takes the options of `mv.DPLatentFactor` by keyword, and these. X is an array or a frame (rows, columns).

    Args:
        blend: Whether to fit an `mv.TableModel`, whose own head predicts. False gives the paper's model alone.
        encoder: A dict of `mv.TableModel`'s `size`, `width`, `num_basis`, `lr` and `max_steps`.
        monotone: The columns along which predictions only rise or fall, as {"price": -1}; see `mv.TableModel`.
        group, time: The columns of X that have these roles, by name or index.
        ensemble_size: How many restarts to average.
        optimizer, max_epochs, tolerance, missing_targets, column_types: As in `mv.fit`.
        fit_options: A dict of `mv.fit`'s other arguments.
        random_state: An integer is `mv.fit`'s seed; a `RandomState` or None draws one.

    Attributes:
        model_: The fitted torch model.
        feature_importances_: How much each column of X moves the predictions. They sum to 1.

    Example:
        >>> import torch
        >>> x = torch.randn(200, 2)
        >>> from mvdp_torch.estimators import DPLatentFactorClassifier
        >>> DPLatentFactorClassifier(max_epochs=5).fit(x, x[:, 0] > 0).classes_.tolist()
        [False, True]
    """

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags


@parameters
class DPGMMDensity(_GaussianMixtureOptions, DensityMixin, Estimator):
    """`mv.DPGMM`, with its options: a density, and a clustering into its components.

    It takes the options of `mv.DPGMM` by keyword, and these. X is an array or a frame (rows, columns).

    Args:
        optimizer, max_epochs, tolerance, missing_targets, column_types: As in `mv.fit`.
        fit_options: A dict of `mv.fit`'s other arguments.
        random_state: An integer is `mv.fit`'s seed; a `RandomState` or None draws one.

    Attributes:
        model_: The fitted torch model.
        weights_: The clusters' shares of the rows, (clusters,).
        means_: Their means, (clusters, features). A frame's category has a feature for each level; see `summary`.
        covariances_: (clusters, features, features), or (clusters, features) with covariance="diagonal".

    Example:
        >>> import torch
        >>> x = torch.randn(200, 2)
        >>> from mvdp_torch.estimators import DPGMMDensity
        >>> DPGMMDensity().fit(x).score_samples(x[:5]).shape
        (5,)
    """

    _model_class = DPGMM

    categorical: Sequence[Sequence[int]] | None = None

    @property
    def weights_(self) -> np.ndarray:
        return self._fitted().component_weights.numpy(force=True)

    @property
    def means_(self) -> np.ndarray:
        return self._fitted().moments()[0].numpy(force=True)

    @property
    def covariances_(self) -> np.ndarray:
        covariances = self._fitted().moments()[1]
        return (covariances if self.covariance == "full" else covariances.diagonal(0, 1, 2)).numpy(force=True)

    def summary(self, level: float = 0.9) -> Any:
        """The clusters with their weights, means and levels, as a DataFrame; see `mv.DPGMM.summary`."""
        return self._fitted().summary(level)

    def sample(self, n_samples: int = 1) -> tuple[Any, np.ndarray]:
        """New rows, and the cluster (n_samples,) of each. After a fit to a frame they are a frame, without its text."""
        import pandas as pd

        generator = torch.Generator().manual_seed(int(check_random_state(self.random_state).randint(2**31 - 1)))
        (x, labels), encoder = self._fitted().sample(n_samples, generator), self.model_.encoder
        rows = x.numpy(force=True) if encoder is None else pd.DataFrame(decoded(encoder, x))
        return rows if hasattr(self, "feature_names_in_") else np.asarray(rows), labels.numpy(force=True)

    @torch.no_grad()
    def impute(self, X: Any) -> Any:
        """A copy of X in which each missing number is its mean, and each missing level the likeliest, given its row."""
        import pandas as pd

        if (encoder := self._fitted().encoder) is None:
            filled = self._map(self.model_.impute, X)
            return pd.DataFrame(filled, X.index, X.columns) if isinstance(X, pd.DataFrame) else filled
        if isinstance(X := as_pandas(X), pd.DataFrame):
            return imputed_frame(self.model_, X)
        return imputed_frame(
            self.model_, pd.DataFrame(self._check_x(X, reset=False), columns=encoder.inputs)
        ).to_numpy()

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn the density of X (n, d); y is ignored. A row counts `sample_weight` times."""
        with self._refitting():
            X = self._check_x(X, reset=True)
            return self._train(self._build(), X, None, sample_weight)

    @available_if(lambda self: self.optimizer not in SAMPLERS)
    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn from more rows, as `mv.DPGMM.partial_fit` does. The first call fits."""
        if not hasattr(self, "model_"):
            return self.fit(X, sample_weight=sample_weight)
        self.model_.partial_fit(self._query(X), sample_weight=sample_weight)
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """Each row's log density (n,)."""
        return self._map(lambda rows: self.model_.log_prob(rows), X)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log density of the rows."""
        return float(np.average(self.score_samples(X), weights=sample_weight))

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probabilities (n, components) that each row came from each component."""
        return self._map(lambda rows: self.model_.responsibilities(rows), X)

    def predict(self, X: Any) -> np.ndarray:
        """Each row's likeliest component (n,)."""
        return self.predict_proba(X).argmax(1)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        return self.fit(X, sample_weight=sample_weight).predict(X)
