"""mvdp-train's other job, a prior check: from a simulator's name to a run's folder."""

import time
from typing import Any

import hydra.utils
import torch
from torch import Tensor
from tqdm import tqdm

from mvdp_torch.cli.fitting.setup import group_target, model_builder, quiet_fitter, task_name
from mvdp_torch.cli.runs.command import Settings, as_names, check_options
from mvdp_torch.cli.runs.run_folder import CHECKPOINT, open_run, write_metrics
from mvdp_torch.data.formats.writing import write_csv
from mvdp_torch.errors import InputError
from mvdp_torch.evaluation.prior_check import PriorCheck, as_bounds, as_points, regular_grid
from mvdp_torch.evaluation.saving import save_figure
from mvdp_torch.training.checkpoint import save

GRID = "grid.csv"
DEGREE = "weak_informativity"


def _simulator(name: Any) -> Any:
    try:
        return hydra.utils.get_object(str(name))
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot import the simulator {name!r}; write module.function, on PYTHONPATH.") from error


def _choice_metrics(check: PriorCheck, choice: Tensor) -> dict[str, float]:
    metrics = {"base/threshold": check.threshold}
    for method, direct in (("regression", False), ("direct", True)):
        conflicts = check.p_values(choice, direct=direct) <= check.threshold
        metrics[f"{method}/conflict_rate"] = float(conflicts.double().mean())
        metrics[f"{method}/{DEGREE}"] = float(check.weak_informativity(choice, direct=direct))
    return metrics


def _fitter(settings: Settings) -> Any:
    """A function from simulated (x, y) to the `model` group's regression, fitted to them."""
    if task_name(settings) != "regression":
        model_class, _ = group_target(settings, "model")
        raise InputError(f"A prior check needs a regression, which {model_class.__name__} is not; use model=matrix_dp.")
    if (settings.get("adjust") or {}).get("neighbors") is not None:
        raise InputError("A prior check has its own adjustment; set prior_check.neighbors instead.")
    fit = quiet_fitter(settings)
    return lambda x, y: fit(model_builder(settings)(x.shape[1], y.shape[1]), x, y)


def run_prior_check(settings: Settings) -> dict[str, float]:
    """Run the check that `settings["prior_check"]` describes, and return what its metrics.json holds."""
    fit, options = _fitter(settings), dict(settings["prior_check"])
    if missing := [key for key in ("simulator", "bounds", "base", "choice") if options.get(key) is None]:
        raise InputError(f"A setting is missing; add prior_check.{missing[0]}=...")
    simulator, bounds = _simulator(options.pop("simulator")), as_bounds(options.pop("bounds"))
    grid = regular_grid(bounds, options.pop("grid_size", 100))
    choice, *others = as_points(options.pop("choice"), "prior_check.choice", bounds)
    if others:
        raise InputError("prior_check.choice holds several priors; give one value for each hyperparameter.")
    names = as_names(options.pop("names", None)) or [f"lambda{index}" for index in range(len(bounds))]
    if len(names) != len(bounds) or len({*names, DEGREE}) != len(names) + 1:
        raise InputError(f"prior_check.names must hold {len(bounds)} different names, one for each pair of bounds.")
    check_options("prior_check", PriorCheck, options)

    with open_run(settings) as folder:
        print("Simulating, and fitting the regression.")
        start = time.perf_counter()
        check = PriorCheck(simulator, bounds, **{"seed": settings["seed"], **options, "fit": fit})
        metrics = {"train/seconds": time.perf_counter() - start, **_choice_metrics(check, choice)}
        save(check.adjustment, folder / CHECKPOINT)
        print(f"Checking {len(grid):,} priors.")
        start = time.perf_counter()
        chunks = tqdm(grid.split(128), unit="chunk", delay=2, leave=False, disable=None)
        degree = torch.cat([check.weak_informativity(chunk) for chunk in chunks])
        metrics["grid/seconds"] = time.perf_counter() - start
        metrics[f"grid/max_{DEGREE}"] = float(degree.max())
        write_csv(folder / GRID, [{**dict(zip(names, grid.T, strict=True)), DEGREE: degree}])
        write_metrics(folder, metrics)
        # Imported late, so that a mistake in the settings does not wait for matplotlib.
        from mvdp_torch.evaluation.prior_plot import plot_prior_check

        save_figure(folder / "figures" / "prior_check.png", plot_prior_check(check, grid, degree, choice, names))

    at = ", ".join(f"{name} = {value:g}" for name, value in zip(names, choice.tolist(), strict=True))
    print(f"At {at}, where a conflict is a p-value of at most {check.threshold:.3g}:")
    for method in ("regression", "direct"):
        rate, value = metrics[f"{method}/conflict_rate"], metrics[f"{method}/{DEGREE}"]
        print(f"  {method:<12}conflicts {rate:.2%}, degree of weak informativity {value:.2f}")
    print(f"Grid, metrics and figure: {folder}")
    return metrics
