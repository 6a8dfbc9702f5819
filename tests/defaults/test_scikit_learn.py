"""All of scikit-learn's checks, on every estimator as it comes."""

import numpy as np
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from mvdp_torch import estimators

# Many of the checks fit noise, or a handful of rows.
pytestmark = [pytest.mark.slow, pytest.mark.full_length, pytest.mark.filterwarnings("ignore::mvdp_torch.FitWarning")]


@parametrize_with_checks([getattr(estimators, name)() for name in estimators.__all__])
def test_a_default_estimator_passes(estimator, check):
    np.random.seed(0)  # noqa: NPY002, since random_state=None draws from NumPy's global generator
    check(estimator)
