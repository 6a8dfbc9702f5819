"""Our regressors beside Gaussian processes and boosting, on the same splits of every real data set."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from functools import cache as memoised
from importlib import import_module
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from threadpoolctl import threadpool_limits

from benchmarks.peer_models import PEERS
from benchmarks.peer_runs import OURS, Figures, measure
from benchmarks.report import TARGET_COLUMNS, Target, print_table
from benchmarks.splits import SIZES, is_recording, medians
from mvdp_torch.errors import InputError

DATA_SETS = ("mcycle", "jura", "cmb", "energy", "concrete", "sarcos_4449", "kin8nm", "sarcos_13922")
# The peers take minutes a fit on these, so the methods are compared on one split.
LARGE = ("sarcos_4449", "kin8nm", "sarcos_13922")
PLAIN, DEFAULT = "plain ensemble of 8", "refined ensemble"
# A data set, the methods that are held to its targets, and those.
TARGETS = (
    ("sarcos_4449", (DEFAULT, PLAIN), (Target("rmse", "≤", 0.17), Target("nll", "≤", -4.8))),
    ("sarcos_13922", (DEFAULT, PLAIN), (Target("rmse", "≤", 0.22), Target("nll", "≤", -2))),
    ("energy", (DEFAULT,), (Target("rmse", "≤", 0.10),)),
    ("concrete", (DEFAULT,), (Target("rmse", "≤", 0.32),)),
)
COLUMNS = ["Method", "RMSE", "NLL", "Marginal NLL", "CRPS", "90% coverage", "Fit, s", "One row, ms"]
PREAMBLE = """
Responses are standardised by the training rows. RMSE and CRPS are means over outputs. NLL is joint over a row's
outputs; the marginal NLL sums each output's own, and is the same for the peers, which fit outputs apart. Times are
CPU time on one thread; "one row" is from a row to its means and variances.
"""

# From a data set, a method and a number of splits to the medians over those splits.
Medians = Callable[[str, str, int], Figures]


def _installed_peers() -> list[str]:
    installed = []
    for method, peer in PEERS.items():
        if find_spec(peer.package):
            import_module(peer.package)  # Now, so that no fit is charged for it.
            installed.append(method)
            print(f"- {method}: {peer.settings}.")
        else:
            print(f"- {method}: skipped, as {peer.package} is missing; install mvdp_torch[benchmark].")
    return installed


def _over(splits: int) -> str:
    return "one split" if splits == 1 else f"median of {splits} splits"


def _row(method: str, found: Figures) -> list[str]:
    scores = [f"{found[key]:.3f}" for key in ("rmse", "nll", "marginal_nll", "crps", "coverage")]
    return [method, *scores, f"{found['fit_seconds']:.1f}", f"{1000 * found['latency']:.2f}"]


def _target_rows(figures: Medians, splits: int) -> Iterator[list[str]]:
    for name, methods, targets in TARGETS:
        count = 1 if is_recording(name) else splits
        for method, target in product(methods, targets):
            yield target.row(f"{name}, {method}", figures(name, method, count)[target.metric], _over(count))


def wins_row(results: Mapping[str, Mapping[str, Figures]]) -> list[str]:
    """On how many data sets our default's NLL is below every peer's, given the figures by data set and method."""
    best = {name: min(found[peer]["nll"] for peer in found if peer in PEERS) for name, found in results.items()}
    joint, marginal = (
        [name for name, found in results.items() if found[DEFAULT][key] < best[name]] for key in ("nll", "marginal_nll")
    )
    lost = ", ".join(name for name in results if name not in joint) or "none"
    note = f"of {len(results)}; lost: {lost}; by marginal NLL, {len(marginal)} are won"
    return Target("sets where NLL beats the best peer's", "≥", len(results) / 2).row(DEFAULT, len(joint), note)


def _compare(splits: int, cache: Path) -> None:
    once = memoised(measure)

    def figures(name: str, method: str, count: int) -> Figures:
        return medians([once(name, method, seed, cache) for seed in range(count)])

    print(PREAMBLE)
    peers = _installed_peers()
    methods, results = (*OURS, *peers), {}
    with threadpool_limits(1):  # After the peers' imports, as it limits only the libraries that are loaded.
        for name in DATA_SETS:
            count = 1 if name in LARGE else splits
            title = "{}, {:,} / {:,} rows, {}".format(name, *SIZES[name], _over(count))
            print_table(title, COLUMNS, (_row(method, figures(name, method, count)) for method in methods))
            results[name] = {method: figures(name, method, count) for method in methods}
        rows = list(_target_rows(figures, splits))
    wins = wins_row(results)
    if skipped := [method for method in PEERS if method not in peers]:
        wins[3:] = ["not judged", f"{wins[4]}; without {', '.join(skipped)}"]
    print_table("Ensembles and peers", TARGET_COLUMNS, [*rows, wins])


def run(splits: int, cache: Path | None = None) -> None:
    """`cache` keeps every fit's result, and a later run takes what it finds there."""
    with ExitStack() as stack:
        cache = cache or Path(stack.enter_context(TemporaryDirectory()))
        try:
            cache.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot keep results in {cache}: {error.strerror}; name a folder.") from error
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(1)
        _compare(splits, cache)
