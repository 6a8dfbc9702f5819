"""Printing and saving our numbers beside a paper's."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mvdp_torch.cli.runs.command import Settings
from mvdp_torch.data.formats.writing import write_csv
from mvdp_torch.evaluation.saving import save_figure

TABLE, FIGURE_DPI = "published.csv", 130


class Reproduction(NamedTuple):
    """Our `scores`, by the names under which a config gives the paper's, and any figures by their file names."""

    scores: Mapping[str, float]
    figures: Mapping[str, Any]


def _data_name(data: Mapping[str, Any]) -> str:
    return data.get("name") or (f"arm{data['joints']}" if "joints" in data else Path(str(data.get("path"))).stem)


def report(settings: Settings, ours: Reproduction, model: str, folder: Path) -> dict[str, float]:
    """Write the figures and the table, and return the metrics that it adds."""
    paper, name = settings["paper"], _data_name(settings["data"])
    for file, figure in ours.figures.items():
        save_figure(folder / "figures" / f"{file}.png", figure, FIGURE_DPI)
    published = {key: value for key, value in paper["published"].get(name, {}).items() if key in ours.scores}
    if not published:
        print(f"{paper['source']} gives no figures for these data and settings.")
        return {}
    columns = {"measure": list(published), "ours": [ours.scores[key] for key in published]}
    columns["published"] = list(published.values())
    write_csv(folder / TABLE, [{key: np.array(values, dtype=object) for key, values in columns.items()}])
    print(f"Our {model} on {name}, beside {paper['source']}:\n  {'':<34}{'Ours':<12}Published")
    for key, value in published.items():
        print(f"  {key.replace('_', ' '):<34}{ours.scores[key]:<12.4g}{value}")
    return {f"paper/{key}": ours.scores[key] for key in published}
