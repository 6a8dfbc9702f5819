import pytest
import torch

from mvdp_torch.data import Dataset, latent_classes, load_public
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.table import read_table
from mvdp_torch.errors import InputError


@pytest.fixture
def table(tmp_path):
    def write(text):
        (tmp_path / "rows.csv").write_text(text)
        return read_table(tmp_path / "rows.csv")

    return write


def test_numeric_classes_sort_as_numbers_however_they_are_spelt(table):
    cells = table("x,y\n1,10\n2,2.0\n3,2\n")
    rows = ColumnEncoder.infer(cells, ["y"], task="multiclass").encode(cells)
    assert (rows.class_names, rows.y.tolist()) == (["2", "10"], [[1], [0], [0]])


def test_labels_know_which_value_is_present(table):
    cells = table("x,a,b,c\n1,Yes,1,pos\n2,No,1,neg\n3,yes,1,neg\n")
    rows = ColumnEncoder.infer(cells, ["a", "b", "c"], task="multilabel").encode(cells)
    assert rows.y.tolist() == [[1, 1, 1], [0, 1, 0], [1, 1, 0]]


@pytest.mark.parametrize(
    ("text", "task", "message"),
    [
        ("x,y\n1,a\n2,b\n3,a\n", "regression", "use a classifier"),
        ("x,y\n1,a\n2,b\n3,c\n", "multilabel", "needs two values"),
        ("x,y\n" + "".join(f"1,{row}.5\n" for row in range(30)), "multiclass", "use a regression"),
    ],
)
def test_unsuitable_targets_are_refused(table, text, task, message):
    with pytest.raises(InputError, match=message):
        ColumnEncoder.infer(table(text), ["y"], task=task)


def test_features_may_be_missing_and_rows_without_a_target_are_skipped(table):
    cells = table("x,c,y\n,a,1\n2,,2\n3,b,3\n4,a,4\n")
    encoder = ColumnEncoder.infer(cells, ["y"], allow_missing=True)
    assert encoder.encode(cells).x.nan_to_num(-1).tolist() == [[-1, 1, 0], [2, -1, -1], [3, 0, 1], [4, 1, 0]]
    cells = table("x,y\n1,0\n2,?\n3,1\n4,\n")
    assert ColumnEncoder.infer(cells, ["y"], task="multiclass").encode(cells).x.tolist() == [[1], [3]]


@pytest.mark.parametrize("count", [0, 20, 50, 96])
def test_a_split_by_class_is_proportional_and_trains_on_every_class(count):
    sizes = torch.tensor([70, 27, 2, 1])
    y = torch.arange(4).repeat_interleave(sizes).double()[:, None]
    train, test = Dataset(torch.arange(100.0)[:, None], y, ["x"], ["y"], list("abcd")).split_by_class(count, seed=count)
    assert (len(test), len(train.y.unique()), len(torch.cat([train.x, test.x]).unique())) == (count, 4, 100)
    assert (test.y[:, 0].long().bincount(minlength=4) - sizes * count / 100).abs().max() < 2


def test_the_simulated_classes_are_seeded_and_depend_on_the_inputs():
    from sklearn.neighbors import KNeighborsClassifier

    rows = latent_classes(1000, seed=1)
    assert torch.equal(rows.x, latent_classes(1000, seed=1).x)
    x, y = rows.x.numpy(), rows.y[:, 0].long()
    accuracy = KNeighborsClassifier(15).fit(x[:500], y[:500].numpy()).score(x[500:], y[500:].numpy())
    assert accuracy > y.bincount().max() / 1000 + 0.05


def test_a_public_test_file_follows_the_training_rows(tmp_path, monkeypatch):
    monkeypatch.setenv("MVDP_DATA_DIR", str(tmp_path))
    header = ",".join(["x", *(f"label_{index}" for index in range(1, 15))])
    (tmp_path / "yeast_train.csv").write_text(f"{header}\n0.5{',0' * 14}\n")
    (tmp_path / "yeast_test.csv").write_text(f"{header}\n1.5{',1' * 14}\n")
    rows = load_public("yeast")
    assert (rows.x.tolist(), rows.y.sum(1).tolist()) == ([[0.5], [1.5]], [0, 14])
