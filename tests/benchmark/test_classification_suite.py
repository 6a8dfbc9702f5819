import numpy as np

from mvdp_torch.benchmark.classification import best_threshold, parkinsons_folds


def test_the_threshold_separates_what_can_be_separated():
    scores = np.linspace(-3, 0, 40).reshape(20, 2)
    y = (scores > -1).astype(int)
    assert np.array_equal(scores > best_threshold(scores, y), y)


def test_folds_by_subject_keep_a_subject_on_one_side(tmp_path, monkeypatch):
    monkeypatch.setenv("MVDP_DATA_DIR", str(tmp_path))
    lines = [f"phon_S{subject}_{take},{subject}.5,{subject % 2}" for subject in range(10) for take in range(3)]
    (tmp_path / "parkinsons.csv").write_text("\n".join(["name,x,status", *lines]))
    folds = [[set(rows.x[:, 0].tolist()) for rows in fold] for fold in parkinsons_folds(by_subject=True)]
    assert not any(train & test for train, test in folds)
    assert sum(len(test) for _, test in folds) == 10
