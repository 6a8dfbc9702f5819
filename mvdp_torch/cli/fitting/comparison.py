"""mvdp-train's comparison: latent factors learnt with the targets, against principal components learnt without them."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from tqdm import tqdm

import mvdp_torch as mv
from mvdp_torch.cli.fitting.setup import group_target, load_data, model_builder, quiet_fitter
from mvdp_torch.cli.runs.command import Settings, check_options, print_notices
from mvdp_torch.cli.runs.run_folder import open_run, write_metrics
from mvdp_torch.cli.sources import Splits
from mvdp_torch.cli.streaming import stream
from mvdp_torch.core.files import atomic_path
from mvdp_torch.core.inputs import check_counts
from mvdp_torch.data.dataset import Dataset
from mvdp_torch.errors import InputError
from mvdp_torch.evaluation.saving import save_figure

if TYPE_CHECKING:
    import pandas as pd

TABLE = "comparison.csv"
TITLES = {
    "latent_factor": "DPLatentFactor",
    "one_component": "One component",
    "pca_dpglm": "PCA, DPGLM",
    "pca_probit": "PCA, DPProbit",
    "pca_logistic": "PCA, logistic",
}


def _options(factors: Any = 4, repeats: Any = 1, train_rows: Any = None) -> tuple[list[int], int, int | None]:
    factors = factors if isinstance(factors, list) and factors else [factors]
    for count in factors:
        check_counts(**{"comparison.factors": count})
    check_counts(**{"comparison.repeats": repeats})
    if train_rows is not None:
        check_counts(least=2, **{"comparison.train_rows": train_rows})
    return sorted(set(factors)), repeats, train_rows


def _rows(data: Splits, train_rows: int | None, factors: int) -> tuple[Dataset, Dataset]:
    train, test = data.train.take(slice(train_rows)), data.test
    if data.encoder.task == "multilabel":
        raise InputError("A comparison takes model.task=regression or multiclass, not multilabel.")
    if not len(test):
        raise InputError("A comparison needs held-out rows; raise data.test_size.")
    if train.x.isnan().any() or test.x.isnan().any():
        raise InputError("PCA cannot take missing features; fill them in to run a comparison.")
    if factors > min(train.x.shape):
        raise InputError(
            f"These rows have at most {min(train.x.shape)} principal components; lower comparison.factors."
        )
    return train, test


def _project(train: Dataset, test: Dataset, factors: int) -> list[Dataset]:
    """Both sets of rows on the first principal components of the standardised training inputs."""
    from sklearn.decomposition import PCA
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    pca = make_pipeline(StandardScaler(), PCA(factors, svd_solver="full")).fit(train.x.numpy())
    names = [f"pc{index + 1}" for index in range(factors)]
    return [
        replace(rows, x=torch.from_numpy(pca.transform(rows.x.numpy())), feature_names=names) for rows in (train, test)
    ]


def _predictions(
    train: Dataset, test: Dataset, factors: int, build: Callable[..., Any], fit: Callable[..., Any]
) -> Iterator[tuple[str, Tensor]]:
    """Each method's means (n, o) or class numbers (n,) for the test rows."""

    def predict(model: Any, known: Dataset, new: Dataset) -> Tensor:
        fit(model, known.x, known.y)
        with torch.no_grad():
            return model(new.x).probs.argmax(1) if known.class_names else model(new.x).mean

    inputs, outputs = train.x.shape[1], len(train.class_names or train.target_names)
    flat_train, flat_test = _project(train, test, factors)
    yield "latent_factor", predict(build(inputs, outputs, num_factors=factors), train, test)
    if train.class_names:
        from sklearn.linear_model import LogisticRegression

        yield "pca_probit", predict(mv.DPProbit(factors, outputs), flat_train, flat_test)
        logistic = LogisticRegression(max_iter=1000).fit(flat_train.x.numpy(), train.y[:, 0].long().numpy())
        yield "pca_logistic", torch.from_numpy(logistic.predict(flat_test.x.numpy()))
    else:
        yield "one_component", predict(build(inputs, outputs, num_factors=factors, truncation=1), train, test)
        yield "pca_dpglm", predict(mv.DPGLM(factors, outputs), flat_train, flat_test)


def _scores(predicted: Tensor, train: Dataset, test: Dataset) -> dict[str, float]:
    if train.class_names:
        from torchmetrics.functional.classification import multiclass_f1_score

        y = test.y[:, 0].long()
        macro_f1 = multiclass_f1_score(predicted, y, len(train.class_names), average="macro")
        return {"accuracy": float((predicted == y).double().mean()), "macro_f1": float(macro_f1)}
    variance = train.y.var(0)
    errors = (predicted - test.y).square().mean(0) / variance.where(variance > 0, 1)
    by_target = zip(train.target_names, errors.tolist(), strict=True)
    return {f"mse/{name}": error for name, error in by_target} | {"mse": float(errors.mean())}


def _report(table: "pd.DataFrame", folder: Path, seconds: float) -> dict[str, float]:
    from mvdp_torch.evaluation.comparison_plot import plot_comparison

    with atomic_path(folder / TABLE) as temporary:
        table.to_csv(temporary, index=False, lineterminator="\n")
    scores = table.drop(columns="repeat")
    means = scores.groupby(["factors", "method"], sort=False).mean()
    metrics = {
        f"{method}/factors_{factors}/{name}": float(value)
        for (factors, method), row in means.iterrows()
        for name, value in row.items()
    } | {"train/seconds": seconds}
    write_metrics(folder, metrics)
    figure = plot_comparison(scores.assign(method=scores["method"].map(TITLES)))
    save_figure(folder / "figures" / "comparison.png", figure, dpi=150)
    unit = "; squared errors are in units of each target's variance" if "mse" in means else ""
    print(f"On held-out rows, mean of {table['repeat'].nunique()} repeats ({seconds:.0f} s){unit}:")
    print(means.rename(index=TITLES).reset_index().to_string(index=False, float_format="{:.3f}".format))
    return metrics


def run_comparison(settings: Settings) -> dict[str, float]:
    """Run what `settings["comparison"]` describes, and return what its metrics.json holds."""
    import pandas as pd

    model_class, model_options = group_target(settings, "model")
    if "num_factors" not in model_options:
        raise InputError(f"A comparison is of latent factors, which {model_class.__name__} lacks; remove model=...")
    if (settings.get("adjust") or {}).get("neighbors") is not None:
        raise InputError("A comparison has no adjustment; remove adjust.neighbors.")
    if group_target(settings, "data")[0] is stream or settings["data"].get("weight") is not None:
        raise InputError("A comparison takes unweighted rows in memory; use data=table, without data.weight.")
    fit, build = quiet_fitter(settings), model_builder(settings)
    if not isinstance(settings["comparison"], dict):
        raise InputError("comparison is a group of settings; write, for example, comparison.repeats=3.")
    check_options("comparison", _options, settings["comparison"])
    counts, repeats, train_rows = _options(**settings["comparison"])
    if settings["model"]["num_factors"] is not None:
        raise InputError("A comparison sets model.num_factors itself; use comparison.factors=[...] instead.")
    loaded = [load_data(settings, seed_offset=repeat) for repeat in range(repeats)]
    splits = [_rows(data, train_rows, max(counts)) for data in loaded]
    with open_run(settings, [TABLE]) as folder:
        print_notices(loaded[0].notices)
        print(f"Comparing on {len(splits[0][0]):,} training and {len(splits[0][1]):,} held-out rows.")
        start, records = time.perf_counter(), []
        rounds = [(factors, repeat) for factors in counts for repeat in range(repeats)]
        for factors, repeat in tqdm(rounds, unit="round", leave=False, disable=None):
            train, test = splits[repeat]
            for method, predicted in _predictions(train, test, factors, build, fit):
                records.append(
                    {"factors": factors, "method": method, "repeat": repeat, **_scores(predicted, train, test)}
                )
        metrics = _report(pd.DataFrame(records), folder, time.perf_counter() - start)
    print(f"Table, metrics and figure: {folder}")
    return metrics
