"""The figure of a prior check, after figure 1 of Ong, Nott and Jasra (2017)."""

from collections.abc import Sequence

from matplotlib.figure import Figure
from torch import Tensor

from mvdp_torch.evaluation.panels import DATA_COLOUR, GUIDE_COLOUR, MODEL_COLOUR, dots, label, new_panels
from mvdp_torch.evaluation.prior_check import PriorCheck

DEGREE = "degree of weak informativity"


def plot_prior_check(check: PriorCheck, grid: Tensor, degree: Tensor, choice: Tensor, names: Sequence[str]) -> Figure:
    """The `degree` (g,) over `grid` (g, h), and the p-values at `choice` (h,) by regression and by simulation.

    Two hyperparameters give a map. Any other number is drawn against the first.
    """
    figure, (left, right) = new_panels("Prior check", 2, size=(4.8, 4.0))
    title = f"(a) Weak informativity at γ = {check.gamma:g}"
    if grid.shape[1] == 2:
        first, second = (column.unique().numpy() for column in grid.T)
        heights = degree.reshape(len(first), len(second)).T.numpy()
        figure.colorbar(left.pcolormesh(first, second, heights, vmin=0, vmax=1), ax=left, label=DEGREE)
        for point, marker, name in ((check.base[0], "s", "base prior"), (choice, "o", "choice")):
            left.plot(*point.tolist(), marker, color=GUIDE_COLOUR, markeredgecolor="white", label=name, clip_on=False)
        left.legend(loc="upper right", fontsize=9)
        label(left, names[0], names[1], title)
    else:
        left.scatter(grid[:, 0].numpy(), degree.numpy(), color=MODEL_COLOUR, **dots(len(grid)))
        label(left, names[0], DEGREE, title)
    for direct, colour, name in (
        (False, MODEL_COLOUR, "adjusted regression"),
        (True, DATA_COLOUR, "direct simulation"),
    ):
        right.ecdf(check.p_values(choice, direct=direct)[0].numpy(), color=colour, linewidth=1.6, label=name)
    right.plot([0, 1], [0, 1], color=GUIDE_COLOUR, linestyle="--", linewidth=1.2, label="uniform")
    right.legend(loc="upper left", frameon=False, fontsize=9)
    at = ", ".join(f"{value:g}" for value in choice.tolist())
    label(right, "conflict p-value", "share of the base prior's draws", f"(b) P-values at ({at})")
    return figure
