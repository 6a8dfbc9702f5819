import numpy as np
import pytest
import torch

import mvdp_torch as mv
from mvdp_torch.data import sine
from mvdp_torch.training import source, stores
from mvdp_torch.training.distributed import ProcessGroup
from mvdp_torch.training.sample import sample_distinct
from mvdp_torch.training.tables import TableReader

pytestmark = pytest.mark.filterwarnings("ignore::mvdp_torch.FitWarning")


def chunks(*arrays, size=70):
    yield from zip(*(array.split(size) for array in arrays), strict=True)


@pytest.mark.parametrize("optimizer", ["vbem", "lbfgs"])
def test_a_stream_gives_the_fit_of_its_rows_in_memory(kinked, monkeypatch, optimizer):
    monkeypatch.setattr(source, "INITIAL_ROWS", 100)
    monkeypatch.setattr(mv.DPGLM, "chunk_rows", 100)
    (x, y), weight = kinked, torch.arange(240.0) % 3 * (torch.arange(240) >= 70)
    options = {"optimizer": optimizer, "max_epochs": 1 if optimizer == "lbfgs" else 4}
    whole = mv.fit(mv.DPGLM(2, 2, truncation=8), x, y, sample_weight=weight, **options)
    streamed = mv.fit(mv.DPGLM(2, 2, truncation=8), chunks(x, y, weight), **options)
    torch.testing.assert_close(streamed(x).mean, whole(x).mean)


def test_a_sorted_stream_trains_as_well_as_shuffled_rows():
    rows = sine(3000, seed=0)
    order, options = rows.x[:, 0].argsort(), {"batch_size": 300, "max_epochs": 4}
    shuffled = mv.fit(mv.DPGLM(1, 1, truncation=30), rows.x, rows.y, **options)
    streamed = mv.fit(mv.DPGLM(1, 1, truncation=30), chunks(rows.x[order], rows.y[order]), **options)
    assert streamed.metadata["fit"]["elbo"] > shuffled.metadata["fit"]["elbo"] - 0.02


@pytest.mark.parametrize("count", [2, 7, 1500])
def test_minibatches_cover_each_row_once_and_span_the_file(generator, count):
    with stores.open_rows(
        TableReader(mv.DPGMM(1), "svrg", "skip", keep=False), torch.arange(1200.0)[:, None].split(500), None, None
    ) as store:
        batches = [batch.x[:, 0] for batch in store.part(199, 1200).minibatches(count, generator)]
    assert torch.cat(batches).sort().values.tolist() == list(range(199, 1200))
    assert len(batches) == count
    assert count > 1001 or all(abs(batch.mean() - 699) < 20 for batch in batches)


def test_the_first_sample_ignores_order_and_counts_repeats():
    rng = np.random.default_rng(0)
    values = rng.integers(5000, size=20_000)
    table = np.column_stack([values, np.full(len(values), np.nan), np.ones(len(values))])
    sample = sample_distinct(np.array_split(table, 7), 1000, ProcessGroup())
    np.testing.assert_array_equal(
        sample, sample_distinct(np.array_split(table[values.argsort()], 30), 1000, ProcessGroup())
    )
    np.testing.assert_array_equal(sample[:, 2], np.bincount(values)[sample[:, 0].astype(int)])
    assert np.histogram(sample[:, 0], 5, (0, 5000))[0] == pytest.approx([200] * 5, abs=45)


def test_one_pass_takes_a_stream(kinked):
    def fit(*rows, **options):
        model = mv.MatrixDPRegression(2, 2, num_basis=20, truncation=3, warmup_rows=50)
        return mv.fit(model, *rows, optimizer="vsugs", **options)(kinked[0]).mean

    torch.testing.assert_close(fit(chunks(*kinked), shuffle=False), fit(*kinked, shuffle=False))
    assert (fit(chunks(*kinked)) - kinked[1]).square().mean() < 0.1 * kinked[1].var()


def test_bad_streams_are_named(kinked):
    (x, y), model = kinked, mv.DPGLM(2, 2)
    for arguments, options, message in [
        (([(x, y), (x[:0], y[:0]), (x, y[:, :1])],), {}, r"Chunk 2 .*shape \(240, 1\)"),
        ((iter([]),), {}, "no rows"),
        ((chunks(x), y), {}, "come in its chunks"),
        ((chunks(x, y, x, y, y),), {}, "5 parts"),
        ((chunks(x, y),), {"optimizer": "gibbs"}, "cannot take a stream"),
    ]:
        with pytest.raises(mv.InputError, match=message):
            mv.fit(model, *arguments, **options)
    assert not model.initialized
