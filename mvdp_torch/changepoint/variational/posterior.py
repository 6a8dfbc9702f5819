"""The β-divergence posterior's share of the recursion: its forecast, its scores, and what it learns from each point."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor, nn

from mvdp_torch.changepoint import scores
from mvdp_torch.changepoint.arrays import fill_arrays, to_tensors
from mvdp_torch.changepoint.kernels import step
from mvdp_torch.changepoint.kernels.state import FRESH, VALUES, State
from mvdp_torch.changepoint.kernels.tuning import MAX_LOSS
from mvdp_torch.changepoint.methods import Method
from mvdp_torch.changepoint.posterior import Fit
from mvdp_torch.changepoint.segment_models import distinct_names
from mvdp_torch.changepoint.variational import fits
from mvdp_torch.changepoint.variational.bank import make_banks
from mvdp_torch.changepoint.variational.optimiser import ANCHOR_PERIOD, minibatch, minibatch_weights
from mvdp_torch.changepoint.variational.tuning import BetaTuner
from mvdp_torch.changepoint.variational.window import Points, Window
from mvdp_torch.errors import NumericalError
from mvdp_torch.posteriors import nig
from mvdp_torch.posteriors.nig import Design, Residuals

# A hypothesis that began on an outlier is unlikely but far away. It counts as at most so many scales off.
MAX_OFFSET = 20.0
NEWEST = np.zeros(1, np.int64)


class Prediction(NamedTuple):
    """What `predict` worked out about the newest point, and `absorb` needs again. The lists have an entry a bank."""

    regressors: list[Tensor]
    residuals: list[Residuals]
    weights: np.ndarray  # (R, M)
    df: np.ndarray  # (R, M)
    loc: np.ndarray  # (R, M, d), in the user's units
    scale: np.ndarray  # (R, M, d)

    def mixture(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The last four, with hypotheses and models as one dimension."""
        flat = (self.weights.size, -1)
        return self.weights.ravel(), self.df.ravel(), self.loc.reshape(flat), self.scale.reshape(flat)


def _join(parts: Sequence[Tensor]) -> Tensor:
    """The banks' tensors side by side along the models."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), 1)


def _normalised(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def _one_student_t(weights: np.ndarray, loc: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """mean = Σ w loc, and spread² = Σ w (scale² + (loc - mean)²), for `weights` (K,) and the others (K, d)."""
    origin, unit = loc[best := weights.argmax()], scale[best]
    offset = np.minimum(np.maximum((loc - origin) / unit, -MAX_OFFSET), MAX_OFFSET)
    shift, second = weights @ offset, weights @ (offset**2 + np.minimum(scale / unit, MAX_OFFSET) ** 2)
    return origin + unit * shift, unit * np.sqrt(second - shift**2)


def _write_forecast(part: np.ndarray, prediction: Prediction, level: float) -> None:
    """One Student-t with the mixture's mean and spread, and the likeliest hypothesis' df."""
    weights, df, loc, scale = prediction.mixture()
    part["weight"], part["df"] = 1.0, df[weights.argmax()]
    part["reach"] = special.stdtrit(part["df"], (1 + level) / 2)
    part["loc"], part["scale"] = _one_student_t(weights, loc, scale)


def _lengths(state: State) -> np.ndarray:
    """How many steps each hypothesis's segment has, with the newest."""
    return state.series["time"][0] + 1 - state.hypotheses["start"]


def _as_tensor(beta: float) -> Tensor:
    return torch.full((1,), beta, dtype=torch.float64)


class VariationalPosterior:
    """A `SegmentPosterior`. `log_weights` (R, M) is the posterior of the models within each hypothesis."""

    uses_structure: ClassVar[bool] = False

    def __init__(self, method: Method, parameters: nn.ParameterDict, suffix: str) -> None:
        config, self.banks, self.window = method.config, make_banks(method, parameters, suffix), Window(method)
        self.models = [(bank, m, model) for bank in self.banks for m, model in enumerate(bank.models)]
        self.names = distinct_names([model for _, _, model in self.models])
        self.log_weights = np.full((config["max_run_lengths"], len(self.models)), -math.log(len(self.models)))
        self.tuner = BetaTuner(*self.log_weights.shape) if config["learn_beta"] else None
        self.summary_size = fits.summary_size(self.banks, config["num_features"])
        # The default hazard is 1 / t, which expects as many changes at every time scale.
        self.settings = {"change_weight": 0, "prior_steps": 2, "max_idle": 1, "peak_probability": 1}
        if method.loc is not None and method.scale is not None and not config["num_covariates"]:
            self.settings["warmup"] = 1
        self._opened, self.optimises_fully = 0, method.optimises_fully
        self.prediction: Prediction

    @property
    def steps(self) -> "VariationalPosterior":
        return self

    @staticmethod
    def run(posterior: "VariationalPosterior", settings: np.ndarray, state: State, *rest: Any) -> tuple[int, int]:
        """`step.run`, uncompiled. Python reads a record's fields as attributes only through `np.record`."""
        series, settings = (array.view((np.record, array.dtype)) for array in (state.series, settings))
        with torch.no_grad(), np.errstate(over="ignore", under="ignore"):
            return step.run.py_func(posterior, settings, state._replace(series=series), *rest)

    def restart(self, settings: np.ndarray, state: State, rows: np.ndarray) -> None:
        self.window.restart(rows[:, VALUES : VALUES + len(state.features)])
        self._reset(slice(None))
        self._opened = 0
        if self.tuner:
            self.tuner.loss_slope[:] = 0.0

    def _reset(self, r: int | slice) -> None:
        self.log_weights[r] = -math.log(len(self.models))
        for bank in self.banks:
            bank.reset(r)
        if self.tuner:
            self.tuner.joint_slope[r] = 0.0

    def begin(self, settings: Any, state: State, r: int) -> None:
        self.window.open(r)
        self._reset(r)
        self._opened = r

    def predict(self, settings: Any, state: State, step: float, row: np.ndarray) -> None:
        """p(y) = Σ p(r, m) t(y | r, m). A blank row gets no `absorb`, so the optimiser takes its step here."""
        y, window = row[VALUES : VALUES + len(state.features)], self.window
        window.push(y, state.covariates[2])
        point, is_blank = window.points(_lengths(state), NEWEST), np.isnan(y).all()
        regressors, residuals, marginals = [bank.regressors(point) for bank in self.banks], [], []
        for bank, x in zip(self.banks, regressors, strict=True):
            residuals.append(nig.residuals(bank.value, bank.design(x, point.y)))
            marginals.append(bank.marginals(residuals[-1]))
            if is_blank:
                bank.look_ahead(x, *marginals[-1], round(state.series["idle"][0]))
        loc, variance = (_join(parts).numpy() for parts in zip(*marginals, strict=True))
        loc, scale = window.centre[:, None] + window.unit[:, None] * loc, window.unit[:, None] * np.sqrt(variance)
        weights = _normalised(state.hypotheses["joint"][:, None] + self.log_weights)
        df = 2 * np.concatenate([bank.value.shape.numpy().min(-1) for bank in self.banks], 1)
        self.prediction = Prediction(regressors, residuals, weights, df, loc, scale)
        _write_forecast(state.forecast[:, FRESH], self.prediction, settings.level)
        if is_blank:
            self._learn(state, None)

    def absorb(self, settings: Any, state: State, y: np.ndarray) -> None:
        window, present, residuals = self.window, ~np.isnan(y), self.prediction.residuals
        if self.tuner:
            self._note_error(self.tuner, state, y)
        if is_rescaled := window.takes_first_unit(y):
            fits.write_unit(state.parents[:, step.HEAD :], window.scale)
        if is_rescaled or not present.all():
            designs = self._designs(window.points(_lengths(state), NEWEST))
            residuals = [nig.residuals(bank.value, design) for bank, design in zip(self.banks, designs, strict=True)]
        self._weigh(state, self._scores(state, residuals, present))
        if window.given_loc is None and state.series["seen"][0]:
            # The level's prior is centred on the segment's first value, or a jump of any size could not be followed.
            window.centre[self._opened, present] = y[present]
        self._learn(state, self._opened)

    def _note_error(self, tuner: BetaTuner, state: State, y: np.ndarray) -> None:
        regressors, _, weights, _, loc, _ = self.prediction
        moves = [
            (x[..., 0] * bank.optimiser.state["sensitivity"].flatten(2, 3)).sum(-1)
            for bank, x in zip(self.banks, regressors, strict=True)
            if bank.optimiser
        ]
        moved = _join(moves).numpy() * self.window.unit[:, None] if moves else np.zeros_like(loc)
        scale = self.window.scale
        if self.window.given_scale is not None:
            # Where a given scale is far below the errors, all of them would pass for outliers.
            scale = np.maximum(scale, state.forecast["scale"][:, FRESH] / MAX_LOSS)
        tuner.note_error(weights, loc, moved, y, scale, state.series["beta_rlm"][0])

    def _log_density(self, residuals: list[Residuals], present: np.ndarray) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """log f = Σ_F peak - (a + k / 2) log(1 + eᵀC⁻¹e / 2b), (R, M); and its peaks, shapes a and sizes k."""
        parts = [
            (bank.value.shape, bank.value.rate, fit.log_det.squeeze(-1), fit.distance.squeeze(-1))
            for bank, fit in zip(self.banks, residuals, strict=True)
        ]
        shape, rate, log_det, distance = map(_join, zip(*parts, strict=True))
        # Every hypothesis is scored in the same units, the present ones.
        size, stretch = present * 1.0, np.log(self.window.unit / self.window.scale)[:, None] * present
        if self.banks[0].shares_noise:
            size, stretch = size.sum(keepdims=True), stretch.sum(2, keepdims=True)
        sizes = torch.from_numpy(size)
        peak = scores.log_peak(shape, rate, log_det, sizes) - torch.from_numpy(stretch)
        tail = (distance / (rate + rate)).log1p()
        return nig.total(peak.addcmul(shape.add(sizes, alpha=0.5), tail, value=-1), -1), peak, shape, sizes

    def _scores(self, state: State, residuals: list[Residuals], present: np.ndarray) -> np.ndarray:
        """The β-divergence score (R, M) of the newest point, which at a β_rlm of 0 is its log density."""
        density, beta = self._log_density(residuals, present), state.series["beta_rlm"][0]
        if not beta:
            return density[0].numpy()
        score = scores.beta_score(*density, _as_tensor(beta)).numpy()
        if self.tuner:
            weights = _normalised(state.hypotheses["joint"][:, None] + self.log_weights + score)
            self.tuner.note_scores(weights, scores.beta_score_slope(*density, _as_tensor(beta)).numpy())
        return score

    def _weigh(self, state: State, score: np.ndarray) -> None:
        """A hypothesis's score is log Σ_m p(m | r) exp(score), and then p(m | r) ∝ p(m | r) exp(score)."""
        if not math.isfinite(score[state.hypotheses["joint"] > -math.inf].sum()):
            raise NumericalError(
                f"The run-length posterior broke down at observation {state.series['time'][0]}; that observation was "
                "not taken in."
            )
        self.log_weights += score
        state.hypotheses["score"] = total = np.logaddexp.reduce(self.log_weights, 1)
        self.log_weights -= total[:, None]
        state.hypotheses["lead"] = self.log_weights.max(1)

    def _designs(self, points: Points) -> list[Design]:
        return [bank.design(bank.regressors(points), points.y, points.present) for bank in self.banks]

    def _learn(self, state: State, opened: int | None) -> None:
        """Update the parameters by the newest point, with which the hypothesis `opened` began, unless it is blank."""
        series, lengths = state.series[0], _lengths(state)
        time, old_beta = int(series["time"]), float(series["beta_p"])
        is_round = (time + 1) % ANCHOR_PERIOD == 0
        if is_round and self.tuner:
            self.tuner.descend(series, time / ANCHOR_PERIOD)
        if old_beta:
            self._optimise(time, lengths, opened, _as_tensor(series["beta_p"]), old_beta if is_round else None)
        elif opened is not None:
            for bank, design in zip(self.banks, self._designs(self.window.points(lengths, NEWEST)), strict=True):
                bank.absorb(design)
        if is_round:
            self.window.follow()

    def _optimise(self, time: int, lengths: np.ndarray, opened: int | None, beta: Tensor, old: float | None) -> None:
        """A step on a minibatch or, given the `old` β_p of the last round, on the whole window to move the anchor."""
        window, is_whole = self.window, bool(old) or self.optimises_fully
        ages = np.arange(window.size) if is_whole else minibatch(time, window.size)
        points, counted = window.points(lengths, ages), torch.from_numpy(ages > time % ANCHOR_PERIOD)
        inside = points.inside * 1.0 if is_whole else minibatch_weights(points.inside, lengths, window.size)
        weight = torch.from_numpy(inside[:, None, None])
        for bank, design in zip(self.banks, self._designs(points), strict=True):
            assert bank.optimiser
            if opened is not None:
                # The first observation may be an outlier, and the centre is a safer start.
                bank.first_guess(opened, design, at_centre=window.given_loc is None)
            if self.optimises_fully:
                bank.optimiser.converge(bank.value, design, beta, weight)
            elif old:
                bank.optimiser.move_anchor(bank.value, design, beta, weight, _as_tensor(old))
            else:
                bank.optimiser.step(bank.value, design, beta, weight, counted)

    def summarise(self, state: State, out: np.ndarray) -> None:
        r = int(state.series["best"][0])
        out[0] = index = int(self.log_weights[r].argmax())
        bank, m, _ = self.models[index]
        fits.write_summary(bank, (r, m), self.window.centre[r], self.window.unit[r], out)

    def describe(self, state: State, written: np.ndarray, length: float) -> list[Fit]:
        bank, _, model = self.models[index := int(written[0])]
        by_feature = fits.read_parameters(bank, model, written, len(state.features), state.covariates[:2], length)
        return [Fit(self.names[index], model.kind, parameters) for parameters in by_feature]

    def has_outgrown(self, state: State) -> bool:
        return False

    def outcome_chain(self, state: State, f: int) -> np.ndarray:
        """Every value is fresh."""
        return np.eye(FRESH + 1)[[FRESH] * (FRESH + 1)]

    def model_shares(self, state: State) -> dict[str, float]:
        return dict(zip(self.names, (state.hypotheses["weight"] @ np.exp(self.log_weights)).tolist(), strict=True))

    def optimiser_sizes(self, state: State) -> dict[str, float]:
        """Of the likeliest hypothesis: the norms of its last gradients, and how far it has moved from its anchor."""
        r = int(state.series["best"][0])
        bank, m, _ = self.models[int(self.log_weights[r].argmax())]
        if not bank.optimiser or not bank.optimiser.gradients:
            return {}
        now, anchor = (nig.NIG._make(part[r, m] for part in one) for one in (bank.value, bank.optimiser.anchor))
        norms = {f"svrg/{name}": float(value[r, m].norm()) for name, value in bank.optimiser.gradients.items()}
        return norms | {"svrg/kl_from_anchor": float(now.kl(anchor).sum())}

    def arrays(self) -> dict[str, np.ndarray]:
        """Views of all its state but the parameters."""
        arrays = {"log_weights": self.log_weights} | self.window.arrays() | (self.tuner.arrays() if self.tuner else {})
        for index, bank in enumerate(self.banks):
            moments = bank.optimiser.state if bank.optimiser else {}
            arrays |= {f"bank{index}/{name}": value.numpy() for name, value in moments.items()}
        return arrays

    def to_dict(self) -> dict[str, Any]:
        return to_tensors(self.arrays())

    def restore(self, saved: Mapping[str, Any]) -> None:
        fill_arrays(self.arrays(), saved)
