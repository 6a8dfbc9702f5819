"""Telling gross errors in real targets from heavy tails and rare modes.

The regression starts under the β-divergence, which weights each row by its density to the power β, so gross errors
cannot pull it (Basu, Harris, Hjort and Jones, 1998; Knoblauch, Jewson and Damoulas, 2018). Rows far from their
leave-one-out means are suspects. But so are real extremes, and a mixture of explanations then decides between

    real    a tail that falls away from the fit, or another mode near the other targets' range
    error   a slip of the decimal point (the prediction times a power of ten), or a value far beyond that range.

Fill values, such as -999, are known by being repeated and set apart.
"""

from mvdp_torch.models.table.outliers.explanations import GROSS, Expected
from mvdp_torch.models.table.outliers.screen import BETA, NOTE, Screen

__all__ = ["BETA", "GROSS", "NOTE", "Expected", "Screen"]
