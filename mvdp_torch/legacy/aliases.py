"""Import paths of earlier releases, and where their contents are now."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from mvdp_torch.legacy.blend import Blend
from mvdp_torch.legacy.pickles import stand_in

# The package that held the default model up to version 0.3. Pickles name the modules below it.
RETIRED = "mvdp_torch.models.blend"
MOVED = {
    "mvdp_torch.benchmark": "benchmarks",  # Only in a checkout.
    "mvdp_torch.models.dp_probit": "mvdp_torch.models.probit.model",
    "mvdp_torch.models.dpglm": "mvdp_torch.models.gaussian.dpglm",
    "mvdp_torch.models.dpgmm": "mvdp_torch.models.gaussian.dpgmm",
    "mvdp_torch.models.inputs": "mvdp_torch.core.inputs",
    "mvdp_torch.models.latent_factor": "mvdp_torch.models.factor.model",
    "mvdp_torch.models.matrix_dp": "mvdp_torch.models.matrix.model",
    "mvdp_torch.models.matrix.posterior": "mvdp_torch.posteriors.matrix_dp",
    "mvdp_torch.models.matrix.shared_noise": "mvdp_torch.posteriors.shared_noise",
    "mvdp_torch.models.matrix.vsugs": "mvdp_torch.optim.vsugs",
    "mvdp_torch.models.matrix.vsugs_blocks": "mvdp_torch.optim.vsugs_blocks",
    "mvdp_torch.models.matrix.vsugs_rows": "mvdp_torch.optim.vsugs_rows",
    "mvdp_torch.training.fitting": "mvdp_torch.training.fit",
    "mvdp_torch.cli.train_report": "mvdp_torch.cli.fitting.report",
    "mvdp_torch.cli.train_setup": "mvdp_torch.cli.fitting.setup",
    "mvdp_torch.cli.detection_files": "mvdp_torch.cli.detection.files",
    "mvdp_torch.cli.detection_setup": "mvdp_torch.cli.detection.setup",
    "mvdp_torch.cli.detection_summary": "mvdp_torch.cli.detection.summary",
}
# Modules that kept their names, and moved down into these folders.
MOVED_DOWN = {
    ("cli", "fitting"): "comparison prior_check resuming",
    ("cli", "runs"): "command overrides requeue run_folder sweep_jobs",
    ("data", "features"): "cells classes columns effects notes",
    ("data", "formats"): "binary_formats dates delimited layout spelling writing",
    ("data", "sets"): "dose_response download originals public public_series simulated",
}
MOVED |= {
    f"mvdp_torch.{parent}.{name}": f"mvdp_torch.{parent}.{folder}.{name}"
    for (parent, folder), names in MOVED_DOWN.items()
    for name in names.split()
}


class _Aliases:
    """Finds a moved module under its old name, and loads it as the very module of its new one."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        is_retired = f"{name}.".startswith(f"{RETIRED}.")
        return ModuleSpec(name, self, is_package=is_retired) if is_retired or name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in MOVED:
            sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
        elif module.__name__ == RETIRED:
            vars(module)["Blend"] = Blend
        else:
            vars(module)["__getattr__"] = stand_in


def install() -> None:
    # First, since an upgraded checkout may still have the retired folder's caches.
    sys.meta_path.insert(0, _Aliases())
    vars(sys.modules["mvdp_torch.models"])["Blend"] = Blend
