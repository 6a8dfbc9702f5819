"""Free text as features."""

import json

import numpy as np
import pandas as pd
import pytest

import mvdp_torch as mv
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.features import text
from mvdp_torch.data.frames import frame_table
from mvdp_torch.estimators import DPGLMRegressor


def notes(rows, effects, seed=0, length=8, separator=" ", words=None):
    """Random words, each of which adds its effect to the target. Also returns their sums."""
    rng = np.random.default_rng(seed)
    used = rng.random((rows, len(effects))).argsort(1)[:, :length]
    cells = [separator.join(words[one] if words else f"w{one}" for one in row) for row in used]
    size, total = rng.normal(size=rows), effects[used].sum(1)
    return pd.DataFrame({"note": cells, "size": size, "y": size + total + 0.5 * rng.normal(size=rows)}), total


def test_a_telling_word_is_learned_saved_and_read(tmp_path):
    frame, total = notes(500, np.r_[3.0, np.zeros(39)])
    x = frame[["note", "size"]]
    regressor = DPGLMRegressor(random_state=0).fit(x[:300], frame.y[:300])
    assert regressor.model_.encoder.feature_names == ["note:has w0", "size"]
    assert np.std(regressor.predict(x[300:]) - (frame["size"] + total)[300:]) < 0.2
    mv.save(regressor, tmp_path / "m.ckpt")
    new = pd.DataFrame({"note": ["Quite W0, really!", "nothing known", None], "size": 0.0})
    assert mv.load(tmp_path / "m.ckpt").predict(new) == pytest.approx([3, 0, 0], abs=0.25)
    curve = regressor.effect("note")
    assert curve["note"].tolist() == ["", "w0"] and curve["estimate"].diff()[1] == pytest.approx(3, abs=0.25)


def test_many_weak_words_become_a_score_that_does_not_know_its_own_target(monkeypatch):
    monkeypatch.setattr(text, "MAX_TERMS", 280)
    frame, total = notes(1500, 0.3 * np.random.default_rng(1).normal(size=300), length=12)
    learned = ColumnEncoder.infer(frame[:1000], ["y"])
    encoder = ColumnEncoder.from_dict(json.loads(json.dumps(learned.to_dict())))
    assert encoder == learned and len(encoder.columns["note"].terms) == 280 and encoder.widths[0] <= 9
    score = encoder.feature_names.index("note:score1")
    assert np.corrcoef(encoder.encode_features(frame[1000:])[:, score], total[1000:])[0, 1] > 0.75
    noise = (frame.y - frame["size"] - total)[:1000]
    assert abs(np.corrcoef(encoder.encode(frame[:1000]).x[:, score], noise)[0, 1]) < 0.08
    assert np.corrcoef(encoder.encode_features(frame[:1000])[:, score], noise)[0, 1] > 0.1


@pytest.mark.parametrize("task", ["regression", "multiclass"])
def test_names_and_addresses_that_say_nothing_seldom_change_a_feature(task):
    frames = [notes(300, np.zeros(150), seed=seed, length=2 + seed)[0] for seed in range(10)]
    frames = frames if task == "regression" else [frame.assign(y=frame.y > 2) for frame in frames]
    silent = [one for one in (ColumnEncoder.infer(frame, ["y"], task=task) for frame in frames) if one.left_out]
    assert len(silent) >= 9 and all(one.feature_names == ["size"] for one in silent)
    assert all("'note' holds free text that says nothing clear of the target" in one.notices[0] for one in silent)


def test_short_titles_unspaced_scripts_and_empty_cells_count():
    effects = np.r_[2.0, np.zeros(29)]
    titles, _ = notes(400, effects, length=3)
    chinese, _ = notes(400, effects, separator="", words=[chr(0x4E00 + code) for code in range(30)])
    gaps, _ = notes(400, 0 * effects)
    gaps = gaps.assign(note=gaps.note.where(gaps.index % 4 > 0), y=gaps.y + 2 * (gaps.index % 4 == 0))
    found = [ColumnEncoder.infer(frame, ["y"]).feature_names for frame in (titles, chinese, gaps)]
    assert found == [["note:has w0", "size"], ["note:has 一", "size"], ["note:empty", "size"]]


def test_held_out_rows_do_not_decide_whether_text_is_used():
    (telling, _), (silent, _) = (notes(300, np.r_[effect, np.zeros(39)]) for effect in (3.0, 0.0))
    assert ColumnEncoder.infer(telling, ["y"]).refit(frame_table(silent)).features == ["size"]
    refitted = ColumnEncoder.infer(silent, ["y"]).refit(frame_table(telling))
    assert (refitted.features, refitted.left_out) == (["note", "size"], {})
