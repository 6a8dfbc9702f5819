"""The benchmark's command line."""

import argparse
import importlib
import logging
import sys
from pathlib import Path

import torch

from mvdp_torch.errors import InputError

SUITES = (
    *("dpglm", "speed", "matrix_dp", "vsugs", "changepoints", "detector_speed", "classification", "scale", "peers"),
    *("growth", "tables", "uci", "classes", "studies", "drift", "survival", "thompson", "explain", "alerts"),
    *("layers", "prediction"),
)
WITH_SETS = ("tables", "uci", "classes", "studies", "layers")


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure accuracy and speed. Public data comes from MVDP_DATA_DIR.")
    parser.add_argument("suites", nargs="*", metavar="suite", help=f"any of {', '.join(SUITES)}; all by default")
    parser.add_argument(
        "--splits",
        type=int,
        help="splits or seeds (default: 5; drift 2, tables, classes and layers 3, classification and thompson 10, "
        "changepoints, alerts and uci 20)",
    )
    parser.add_argument(
        "--sets",
        metavar="A,B",
        help="the data sets of the tables, uci, classes, studies and layers suites; all by default",
    )
    parser.add_argument("--cache", type=Path, metavar="DIR", help="keep the peers suite's fits here, and reuse them")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"unknown suite {min(unknown)!r}; choose from {', '.join(SUITES)}")
    if arguments.splits is not None and arguments.splits < 1:
        parser.error("--splits must be at least 1")
    if arguments.cache and "peers" not in (arguments.suites or SUITES):
        parser.error("--cache is for the peers suite only")
    sets = {
        suite: importlib.import_module(f"benchmarks.{suite}").SETS
        for suite in arguments.suites or SUITES
        if suite in WITH_SETS
    }
    known = [name for names in sets.values() for name in names]
    chosen = known if arguments.sets is None else arguments.sets.split(",")
    if chosen and not known:
        parser.error("--sets is for the tables, uci, classes, studies and layers suites only")
    if unknown := set(chosen) - set(known):
        parser.error(f"unknown data set {min(unknown)!r}; choose from {', '.join(known)}")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    # The notes on how each table is read would break up the results.
    logger = logging.getLogger("mvdp_torch")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        for suite in arguments.suites or SUITES:
            module = importlib.import_module(f"benchmarks.{suite}")
            options = {"cache": arguments.cache} if suite == "peers" else {}
            if suite in sets:
                options["sets"] = [name for name in sets[suite] if name in chosen]
                if not options["sets"]:
                    continue
            module.run(arguments.splits or getattr(module, "DEFAULT_SPLITS", 5), **options)
    except InputError as error:
        sys.exit(f"error: {error}")
    finally:
        logger.setLevel(level)
