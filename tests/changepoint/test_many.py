import joblib
import numpy as np
import pytest

import mvdp_torch as mv
from mvdp_torch.changepoint import detect_many

RNG = np.random.default_rng(0)
SERIES = {f"shop{at}": RNG.standard_normal(at + 50) + 9 * (np.arange(at + 50) >= at) for at in range(30, 90, 10)}
EXPECTED = {name: [int(name[4:])] for name in SERIES}


def run(**options):
    with pytest.warns(mv.FitWarning, match="1 of 7 series failed. 'bad'"):
        many = detect_many(mv.ChangepointDetector(), {"bad": [1.0, np.inf], **SERIES}, **options)
    assert "inf" in many.failed["bad"]
    return {name: one.changepoints for name, one in many.found.items()}


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_one_bad_series_is_reported_and_the_rest_finish(n_jobs):
    assert run(n_jobs=n_jobs) == EXPECTED


@pytest.mark.slow
def test_the_same_call_runs_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            assert run(n_jobs=-1) == EXPECTED
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
