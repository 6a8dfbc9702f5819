import pandas as pd

from benchmarks import classes
from benchmarks.classification import parkinsons_folds


def test_a_method_is_called_a_table_model_if_it_is_one():
    for name, estimator, _ in classes.methods(pd.DataFrame({"x": [0.0]}), 0):
        assert name.startswith("TableModel") == getattr(estimator, "blend", False)


def test_folds_by_subject_keep_a_subject_on_one_side(tmp_path, monkeypatch):
    monkeypatch.setenv("MVDP_DATA_DIR", str(tmp_path))
    lines = [f"phon_S{subject}_{take},{subject}.5,{subject % 2}" for subject in range(10) for take in range(3)]
    (tmp_path / "parkinsons.csv").write_text("\n".join(["name,x,status", *lines]))
    folds = [[set(rows.x[:, 0].tolist()) for rows in fold] for fold in parkinsons_folds(by_subject=True)]
    assert not any(train & test for train, test in folds)
    assert sum(len(test) for _, test in folds) == 10
