"""The configs of `experiment=papers/NAME`, so that the benchmark and the command have one set of settings."""

from typing import Any

from mvdp_torch.cli.runs.command import read_config


def experiment(name: str) -> Any:
    return read_config(f"experiment/papers/{name}.yaml")


def published(name: str, data: str, measure: str) -> Any:
    """The paper's figure, or "" if it has none."""
    return experiment(name)["paper"]["published"].get(data, {}).get(measure, "")
