"""Our regressors beside Gaussian processes and boosting, on the same splits of every real data set."""

from contextlib import ExitStack
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from threadpoolctl import threadpool_limits

from benchmarks.peer_models import PEERS
from benchmarks.peer_runs import OURS, Figures, measure
from benchmarks.report import print_table
from benchmarks.splits import SIZES, medians
from mvdp_torch.errors import InputError

DATA_SETS = ("mcycle", "jura", "cmb", "energy", "concrete", "sarcos_4449", "kin8nm", "sarcos_13922")
# The peers take minutes a fit on these, so the methods are compared on one split.
LARGE = ("sarcos_4449", "kin8nm", "sarcos_13922")
COLUMNS = ["Method", "RMSE", "NLL", "Marginal NLL", "CRPS", "90% coverage", "Fit, s", "One row, ms"]
PREAMBLE = """
Responses are standardised by the training rows. RMSE and CRPS are means over outputs. NLL is joint over a row's
outputs; the marginal NLL sums each output's own, and is the same for the peers, which fit outputs apart. Times are
CPU time on one thread; "one row" is from a row to its means and variances.
"""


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


def _row(method: str, figures: Figures) -> list[str]:
    scores = [f"{figures[key]:.3f}" for key in ("rmse", "nll", "marginal_nll", "crps", "coverage")]
    return [method, *scores, f"{figures['fit_seconds']:.1f}", f"{1000 * figures['latency']:.2f}"]


def _compare(splits: int, cache: Path) -> None:
    def figures(name: str, method: str, count: int) -> Figures:
        return medians([measure(name, method, seed, cache) for seed in range(count)])

    print(PREAMBLE)
    methods = (*OURS, *_installed_peers())
    with threadpool_limits(1):  # After the peers' imports, as it limits only the libraries that are loaded.
        for name in DATA_SETS:
            count = 1 if name in LARGE else splits
            title = "{}, {:,} / {:,} rows, {}".format(name, *SIZES[name], _over(count))
            print_table(title, COLUMNS, (_row(method, figures(name, method, count)) for method in methods))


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
