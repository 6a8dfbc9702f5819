"""The default regressor beside a linear model and CatBoost, on tables from R's packages, split as their users must."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from importlib.util import find_spec
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import norm
from sklearn.linear_model import BayesianRidge
from sklearn.metrics import mean_pinball_loss

from benchmarks.beside_catboost import DATES, Figures, Split, fit_default, for_catboost, read, warm_up
from benchmarks.report import print_table, seconds


class Study(NamedTuple):
    target: str
    kinds: tuple[str, ...]
    # Columns that would give the target away.
    left_out: tuple[str, ...] = ()
    group: str | None = None
    time: str | None = None
    # How long the target's cycle is, if it has one.
    season: pd.DateOffset | None = None


YEAR = pd.DateOffset(years=1)


STUDIES = {
    "cars": Study("Price", ("plain", "dirty")),
    "computers": Study("price", ("plain", "later"), time="trend"),
    "meats": Study("fat", ("plain",), ("water", "protein")),
    "quakes": Study("depth", ("plain", "dirty")),
    "electricity": Study("Demand", ("plain", "dirty", "later"), time="day"),
    "crime": Study("y", ("small",)),
    "mtcars": Study("mpg", ("small",)),
    "trail": Study("volume", ("small",)),
    "chicks": Study("weight", ("new", "known"), group="Chick", time="Time"),
    "cigarettes": Study("sales", ("new", "known"), group="state", time="year"),
    "pupils": Study("math", ("new", "known"), group="childid", time="year"),
    "radon": Study("log.radon", ("new", "known"), ("county",), group="county.name"),
    "sleep": Study("Reaction", ("new", "known"), group="Subject", time="Days"),
    "hotel": Study("avg_price_per_room", ("later",), ("arrival_date_num", "agent", "company"), time="arrival_date"),
    "visitors": Study("value", ("panel",), group="series", time="date", season=YEAR),
    "jobs": Study("Employed", ("panel",), group="Title", time="date", season=YEAR),
    "weather": Study("avg_temp", ("panel",), group="city", time="date", season=YEAR),
    "investment": Study("inv", ("panel",), group="firm", time="year"),
    "exams": Study("normexam", ("panel",), group="school"),
}
SETS, KINDS = tuple(STUDIES), ("plain", "small", "dirty", "new", "known", "later", "panel")
FOLDS, MAX_TRAIN, MAX_TEST = 4, 2100, 700
MAX_ROWS = 2700
DIRTY_SHARE, SLIPS = 0.05, (0.1, 10, 100)
# The CRPS is twice the mean pinball loss at these levels, of which the first two are only the interval's ends.
LEVELS = np.array([0.05, 0.95, *np.linspace(0.025, 0.975, 20)])
PREAMBLE = f"""
Rows are dealt at random into {FOLDS} folds, of which a larger table tests fewer. In a dirty table, {DIRTY_SHARE:.0%} of
the training targets are multiplied by 0.1, 10 or 100. The kind "new" deals out whole groups, "known" tests each
group's last quarter, and "later" the last quarter in time. A "panel" is split as "known", and its groups differ in
slope, season or noise; the seasonal naive forecast is a group's value in the latest season.
Scores are pooled, in standard deviations of the target. The
peers' columns give their CRPS. The linear model is Bayesian ridge regression, or with groups GPBoost's mixed model,
with a level and a slope in time for each. CatBoost has its defaults, and the
quantiles of its errors on a fifth of the rows, from a second fit that is not timed."""


class Forecast(NamedTuple):
    mean: np.ndarray
    quantiles: np.ndarray  # (rows, LEVELS)
    seconds: float


def ours(split: Split, study: Study) -> Forecast:
    roles = {role: name for role, name in {"group": study.group, "time": study.time}.items() if name}
    estimator, taken = fit_default(split.x, split.y, seed=0, **roles)
    mean = np.asarray(estimator.predict(split.test_x))
    return Forecast(mean, estimator.predict_quantiles(split.test_x, LEVELS.tolist()), taken)


def _numbers(split: Split, without: Sequence[str] = ()) -> np.ndarray:
    """The training and then the test rows, standardised, with a 0/1 column for each level."""
    x, size = pd.concat([split.x, split.test_x]).drop(columns=list(without)), len(split.y)
    x = x.assign(**{name: pd.to_datetime(x[name]).astype("int64") for name in DATES if name in x})
    x = pd.get_dummies(x, drop_first=True).astype(float)
    x = x.loc[:, x[:size].std() > 0]
    return ((x - x[:size].mean()) / x[:size].std()).fillna(0).to_numpy()


def linear(split: Split, study: Study) -> Forecast:
    size, unit = len(split.y), split.y.std()
    if study.group and find_spec("gpboost"):
        return _mixed_model(split, study.group, study.time)
    x, model = _numbers(split), BayesianRidge()
    taken = seconds(lambda: model.fit(x[:size], split.y / unit))
    mean, std = (unit * part for part in model.predict(x[size:], return_std=True))
    return Forecast(mean, norm.ppf(LEVELS, mean[:, None], std[:, None]), taken)


def _mixed_model(split: Split, group: str, time: str | None) -> Forecast:
    from gpboost import GPModel

    size, loc, unit = len(split.y), split.y.mean(), split.y.std()
    x = np.pad(_numbers(split, [group]), ((0, 0), (1, 0)), constant_values=1)
    times = None if time is None else _numbers(split, [name for name in split.x if name != time])[:, 0]
    slopes = {} if times is None else {"group_rand_coef_data": times[:size], "ind_effect_group_rand_coef": [1]}
    model = GPModel(group_data=split.x[group].to_numpy(), num_parallel_threads=1, **slopes)
    taken = seconds(lambda: model.fit((split.y - loc) / unit, x[:size]))
    rows = {
        "group_data_pred": split.test_x[group].to_numpy(),
        "group_rand_coef_data_pred": None if times is None else times[size:],
    }
    predicted = model.predict(X_pred=x[size:], predict_var=True, predict_response=True, **rows)
    mean, std = loc + unit * predicted["mu"], unit * np.sqrt(predicted["var"])
    return Forecast(mean, norm.ppf(LEVELS, mean[:, None], std[:, None]), taken)


def catboost(split: Split, study: Study) -> Forecast:
    from catboost import CatBoostRegressor

    order = np.random.default_rng(0).permutation(len(split.y))
    split = split._replace(x=split.x.iloc[order], y=split.y[order])
    (x, test_x, options), kept = for_catboost(split, seed=0), len(split.y) * 4 // 5
    whole, part = CatBoostRegressor(**options), CatBoostRegressor(**options).fit(x[:kept], split.y[:kept])
    taken = seconds(lambda: whole.fit(x, split.y))
    mean = whole.predict(test_x)
    return Forecast(mean, mean[:, None] + np.quantile(split.y[kept:] - part.predict(x[kept:]), LEVELS), taken)


def seasonal_naive(split: Split, study: Study) -> Forecast:
    """Each group's nearest value a whole number of seasons ago, with its errors over one season as a random walk's."""
    train = split.x.assign(y=split.y, when=pd.to_datetime(split.x[study.time])).sort_values("when")
    test = split.test_x.assign(when=pd.to_datetime(split.test_x[study.time]), seasons=0).reset_index(drop=True)

    def value_at(rows: pd.DataFrame) -> pd.Series:
        rows = rows[[study.group, "when"]].sort_values("when")
        values = pd.merge_asof(rows, train, on="when", by=study.group, direction="nearest")["y"]
        return values.set_axis(rows.index)

    while (late := test["when"] > test[study.group].map(train.groupby(study.group)["when"].max())).any():
        test.loc[late, "when"] -= study.season
        test.loc[late, "seasons"] += 1
    earlier = train.assign(when=train["when"] - study.season)
    earlier = earlier[earlier["when"] >= train["when"].min()]
    variances = ((earlier["y"] - value_at(earlier)) ** 2).groupby(earlier[study.group]).mean()
    mean, std = (
        value_at(test).sort_index().to_numpy(),
        np.sqrt(test[study.group].map(variances) * test["seasons"].clip(1)),
    )
    return Forecast(mean, norm.ppf(LEVELS, mean[:, None], std.to_numpy()[:, None]), 0.0)


def _folds(x: pd.DataFrame, study: Study, kind: str) -> pd.Series:
    """The fold of each row that is used, by its position in x. The rows of fold 0 are tested first."""
    x = x.reset_index(drop=True).sample(frac=1, random_state=0)
    if study.group:
        groups = np.random.default_rng(0).permutation(x[study.group].unique())
        groups = groups[: max(FOLDS, len(groups) * MAX_ROWS // len(x))]
        x = x[x[study.group].isin(groups)]
        if kind == "new":
            return x[study.group].map(dict(zip(groups, np.arange(len(groups)) % FOLDS, strict=True)))
        rows = (x.sort_values(study.time, kind="stable") if study.time else x).groupby(study.group)[study.group]
        return (rows.cumcount() < np.ceil(0.75 * rows.transform("size"))).astype(int)
    if kind == "later":
        x = x[:MAX_ROWS].sort_values(study.time, kind="stable")
    position = pd.Series(np.arange(len(x)), x.index)
    return (position < 0.75 * len(x)).astype(int) if kind == "later" else position % FOLDS


def splits_of(x: pd.DataFrame, y: np.ndarray, study: Study, kind: str) -> Iterator[Split]:
    folds, rng = _folds(x, study, kind), np.random.default_rng(0)
    x = x.assign(**{study.group: "g" + x[study.group].astype(str)}) if study.group else x
    for fold in range(
        1 if kind in ("known", "later", "panel") else FOLDS if len(folds) < 400 else 2 if len(folds) < 1500 else 1
    ):
        split = Split.of(x, y, folds.index[folds != fold][:MAX_TRAIN], folds.index[folds == fold][:MAX_TEST])
        slipped = rng.random(len(split.y)) < DIRTY_SHARE * (kind == "dirty")
        yield split._replace(y=split.y * np.where(slipped, rng.choice(SLIPS, len(slipped)), 1))


def score(method: Callable[[Split, Study], Forecast], splits: Sequence[Split], study: Study, unit: float) -> Figures:
    means, quantiles, times = zip(*(method(split, study) for split in splits), strict=True)
    y, (low, high, *rest) = np.concatenate([split.test_y for split in splits]), np.concatenate(quantiles).T
    losses = [mean_pinball_loss(y, quantile, alpha=level) for quantile, level in zip(rest, LEVELS[2:], strict=True)]
    return {
        "crps": 2 * float(np.mean(losses)) / unit,
        "rmse": float(np.sqrt(np.mean((np.concatenate(means) - y) ** 2))) / unit,
        "coverage": float(np.mean((low <= y) & (y <= high))),
        "seconds": float(np.mean(times)),
    }


def run(splits: int, sets: Sequence[str] = SETS) -> None:
    data = {name: read(f"studies/{name}.csv.gz", STUDIES[name].target) for name in sets}
    peers = {"Linear": linear} | ({"CatBoost": catboost} if find_spec("catboost") else {})
    ratios = defaultdict(list)
    print(PREAMBLE)
    if not find_spec("gpboost"):
        print("GPBoost is missing, so groups are categories of the ridge regression; install mvdp_torch[benchmark].")
    warm_up()

    def row(kind: str, name: str) -> list[str]:
        x, y = data[name]
        study = STUDIES[name] if kind in ("new", "known", "later", "panel") else STUDIES[name]._replace(time=None)
        parts = list(splits_of(x.drop(columns=list(study.left_out), errors="ignore"), y, study, kind))
        our_score, *others = (score(method, parts, study, float(y.std(ddof=1))) for method in (ours, *peers.values()))
        ratios[kind].append(our_score["crps"] / min(other["crps"] for other in others))
        unit, plain = float(y.std(ddof=1)), study._replace(group=None) if kind == "panel" else Study(study.target, ())
        unnamed = score(ours, parts, plain, unit) if study.group or study.time else None
        naive = score(seasonal_naive, parts, study, unit)["crps"] if study.season else None
        return [
            *(kind, name, *(f"{one['crps']:.3f}" for one in (our_score, *others))),
            *(
                f"{our_score['rmse']:.3f}",
                f"{our_score['coverage']:.0%}",
                *(f"{one['seconds']:.2f}" for one in (our_score, *others[1:])),
            ),
            *("" if unnamed is None else f"{unnamed[key]:.3f}" for key in ("crps", "seconds")),
            "" if naive is None else f"{naive:.3f}",
        ]

    times = ["Fit, s", "CatBoost's fit, s"][: len(peers)]
    rows = (row(kind, name) for kind in KINDS for name in sets if kind in STUDIES[name].kinds)
    print_table(
        "Studies",
        [
            "Kind",
            "Table",
            "CRPS",
            *peers,
            "RMSE",
            "90% coverage",
            *times,
            "Ours without roles",
            "its fit, s",
            "Seasonal naive",
        ],
        rows,
    )
    means = ", ".join(f"{kind} {geometric_mean(values):.3f}" for kind, values in ratios.items())
    print(f"\nThe geometric mean of our CRPS over the better peer's: {means}.")
