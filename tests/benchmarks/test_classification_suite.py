from benchmarks.classification import parkinsons_folds


def test_folds_by_subject_keep_a_subject_on_one_side(tmp_path, monkeypatch):
    monkeypatch.setenv("MVDP_DATA_DIR", str(tmp_path))
    lines = [f"phon_S{subject}_{take},{subject}.5,{subject % 2}" for subject in range(10) for take in range(3)]
    (tmp_path / "parkinsons.csv").write_text("\n".join(["name,x,status", *lines]))
    folds = [[set(rows.x[:, 0].tolist()) for rows in fold] for fold in parkinsons_folds(by_subject=True)]
    assert not any(train & test for train, test in folds)
    assert sum(len(test) for _, test in folds) == 10
