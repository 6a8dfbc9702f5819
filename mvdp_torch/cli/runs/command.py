"""What all commands share: starting Hydra, and reporting a mistake or a warning in one line."""

import inspect
import io
import math
import os
import pkgutil
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from mvdp_torch.cli.runs.overrides import MULTIRUN_FLAGS, quote_arguments
from mvdp_torch.cli.runs.run_folder import RUNS
from mvdp_torch.cli.runs.sweep_jobs import FAILURES, in_sweep, record_job, status_overrides, with_launch_paths
from mvdp_torch.data.features.leaks import LeakWarning
from mvdp_torch.data.features.notes import printable
from mvdp_torch.data.sets.public import public_file
from mvdp_torch.errors import FitWarning, InputError, NumericalError

Settings = dict[str, Any]

EXPECTED_ERRORS = (InputError, NumericalError, OSError, HydraException, OmegaConfBaseException, YAMLError)
INTERRUPTED, TERMINATED = 128 + signal.SIGINT, 128 + signal.SIGTERM
# The commands write their own files. Overrides rather than YAML, so that they hold for a user's own config too.
NO_HYDRA_FILES = (
    "hydra.run.dir=.",
    "hydra.output_subdir=null",
    "hydra/job_logging=none",
    "hydra/hydra_logging=none",
)


def config_path() -> str:
    checkout = Path(__file__).resolve().parents[3]
    in_checkout = (checkout / "pyproject.toml").is_file() and (checkout / "conf" / "train.yaml").is_file()
    return str(checkout / "conf") if in_checkout else "pkg://mvdp_torch.conf"


def read_config(name: str) -> Any:
    """The contents of a file of the config folder, such as model/dpglm.yaml."""
    folder = config_path()
    path = (files(folder[6:]) if folder.startswith("pkg://") else Path(folder)).joinpath(name)
    return OmegaConf.to_container(OmegaConf.create(path.read_text("utf-8")))


def _describe(error: BaseException) -> str:
    # OmegaConf wraps what a resolver raises.
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, InputError):
            return str(cause)
        cause = cause.__cause__ or cause.__context__
    first_line = str(error).strip().partition("\n")[0]
    if isinstance(error, MissingConfigException):
        choices = f"; choose from {', '.join(error.options)}" if error.options else ""
        return f"No config is called {error.missing_cfg_file!r}{choices}."
    if isinstance(error, OverrideParseException):
        return f"Cannot read {error.override!r}; write key=value, with quotes around a value that has special signs."
    if unknown := re.match(r"Could not override '(.*?)'\.", first_line):
        if unknown[1].startswith("data.column_types."):
            return f"Write the types as one setting, as in 'data.column_types={{{unknown[1][18:]}: category}}'."
        if unknown[1] in ("data.path", "data.targets", "data.weight", "data.group", "data.time", "data.censored"):
            return f"{unknown[1]} is a setting of data=table; add that too."
        return f"There is no setting {unknown[1]!r} here; --help lists them, and +{unknown[1]}=... adds one."
    if first_line.startswith("Ambiguous value"):
        return f"{first_line}; add --multirun to sweep over the values."
    if isinstance(error, OSError) and error.filename:
        return f"{error.strerror}: {error.filename2 or error.filename}"
    return str(error) if isinstance(error, YAMLError) else first_line


def print_error(error: BaseException) -> None:
    print("error:", *map(printable, _describe(error).splitlines()), file=sys.stderr)


def print_notices(notices: Sequence[str]) -> None:
    for notice in notices:
        print(f"note: {printable(notice)}")


@contextmanager
def brief_warnings() -> Iterator[None]:
    """Print each distinct FitWarning as one line at the end. Other libraries' warnings show only under `python -W`."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            if not sys.warnoptions:
                warnings.simplefilter("ignore")
            warnings.simplefilter("always", FitWarning)
            yield
    except InputError:
        # A leak matters only if a model is fitted, and its warning would distract from the error.
        caught = [warning for warning in caught if warning.category is not LeakWarning]
        raise
    finally:
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            print("warning:", *map(printable, message.splitlines()), file=sys.stderr)


@contextmanager
def exiting_on_sigterm(leave: Callable[..., Any] = lambda *_: sys.exit(TERMINATED)) -> Iterator[None]:
    """Let SIGTERM unwind the command, so that it removes the file that it was writing."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)


def check_options(group: str, function: Callable[..., Any], options: Mapping[str, Any]) -> None:
    """Refuse the settings of a config group that `function` does not take."""
    parameters = inspect.signature(function).parameters.values()
    if any(one.kind == one.VAR_KEYWORD for one in parameters):
        return
    if unknown := sorted(set(options) - {one.name for one in parameters if one.kind != one.POSITIONAL_ONLY}):
        raise InputError(f"There is no setting '{group}.{unknown[0]}'; --help lists them.")


def import_object(path: str) -> Any:
    """The module, class or function of that dotted name. A user's own may lie in the working folder."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return pkgutil.resolve_name(str(path))
    except (AttributeError, ImportError, ValueError) as error:
        raise InputError(f"Cannot import {path}: {error}.") from error


def as_names(value: Any) -> list[str]:
    """A setting as a list of names. In a YAML file, a column called 2020 is a number."""
    return [] if value is None else [str(name) for name in (value if isinstance(value, list) else [value])]


def _settings(config: DictConfig) -> Settings:
    if missing := sorted(OmegaConf.missing_keys(config)):
        raise InputError(f"A setting is missing; add {' '.join(f'{key}=...' for key in missing)}")
    settings = cast(Settings, OmegaConf.to_container(config, resolve=True))
    # Bytes that the locale could not decode, which TensorBoard cannot have in a path.
    if re.search("[\udc80-\udcff]", str(settings.get("run_dir"))):
        raise InputError("run_dir has letters that this locale lacks; set PYTHONUTF8=1, or choose a plain name.")
    return settings


def _sweep_dir(arguments: Sequence[str]) -> str:
    if "--resolve" not in arguments:
        return "'${sweep_dir:${run_dir}}'"
    # Showing a config must claim no folder, and --cfg hydra resolves without the job's settings.
    typed = [text.removeprefix("run_dir=") for text in arguments if text.startswith("run_dir=")]
    return typed[-1] if typed and typed[-1] not in ("", "null") else f"'{RUNS}/${{now:%Y-%m-%d_%H-%M-%S}}'"


@contextmanager
def _hydra_process(arguments: Sequence[str]) -> Iterator[None]:
    """Hydra reads only sys.argv, and lets exceptions through only under HYDRA_FULL_ERROR."""
    argv, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    # Overrides have to be next to each other, and the user's come last so that they win.
    first = next((index for index, text in enumerate(arguments) if "=" in text and not text.startswith("-")), 0)
    added = [*NO_HYDRA_FILES, f"hydra.sweep.dir={_sweep_dir(arguments)}", *status_overrides()]
    sys.argv = [argv[0], *arguments[:first], *added, *arguments[first:]]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield
    finally:
        sys.argv = argv
        if full_error is None:
            del os.environ["HYDRA_FULL_ERROR"]
        else:
            os.environ["HYDRA_FULL_ERROR"] = full_error


def _escape_output() -> None:
    """A console that cannot show a column's name is no reason to stop."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")


def _run_job(job: Callable[[Settings], Any], handled: tuple[type[Exception], ...], config: DictConfig) -> Any:
    """What `job` returns, perhaps in a launcher's process. To a sweeper, a job that fails has the worst score."""
    _escape_output()
    failure = None
    try:
        with brief_warnings():
            result = job(with_launch_paths(_settings(config)))
    # Caught for each job, because Hydra would report only a sweep's first failure.
    except handled as error:
        print_error(error)
        result, failure = math.inf, " ".join(_describe(error).splitlines())
    if in_sweep():
        record_job(failure)
    elif failure is not None:
        FAILURES.get().append(failure)
    return result


def run_command(
    config_name: str, job: Callable[[Settings], Any], arguments: Sequence[str] | None, no_sweep: str | None = None
) -> int:
    """Run `job` on the resolved config, once for each point of a sweep, and return the exit status.

    A command that cannot be swept gives the error for --multirun as `no_sweep`.
    """
    arguments = sys.argv[1:] if arguments is None else arguments
    if no_sweep is not None and MULTIRUN_FLAGS.intersection(arguments):
        print_error(InputError(no_sweep))
        return 1
    handled = () if os.environ.get("HYDRA_FULL_ERROR") == "1" else EXPECTED_ERRORS
    _escape_output()
    OmegaConf.register_new_resolver("public", lambda file: str(public_file(file)), replace=True)
    FAILURES.set(failures := list[str]())

    def task(config: DictConfig) -> Any:
        return _run_job(job, handled, config)

    try:
        with _hydra_process(quote_arguments(arguments)):
            hydra.main(config_path(), config_name, version_base="1.3")(task)()
    except handled as error:
        print_error(error)
        return 1
    except KeyboardInterrupt as stop:
        print("Interrupted.", *getattr(stop, "__notes__", ()), file=sys.stderr)
        return INTERRUPTED
    except SystemExit as stop:
        if stop.code != TERMINATED:
            raise
        print("Stopped by SIGTERM.", *getattr(stop, "__notes__", ()), file=sys.stderr)
        return TERMINATED
    return 1 if failures else 0
