import errno
from pathlib import Path

import numpy as np
import pytest
import torch

import mvdp_torch as mv


@pytest.fixture
def saved(kinked, tmp_path):
    model = mv.DPGLM(np.int64(2), 2, truncation=5, degree=2, expert_prior={"variance": np.array([0.1, 0.2])})
    model.initialize(*kinked)
    model.metadata["note"] = {"names": ["é", "b"]}
    mv.save(model, tmp_path / "model.ckpt")
    return model, tmp_path / "model.ckpt"


def test_a_model_comes_back_whole(saved, kinked):
    model, path = saved
    loaded = mv.load(path)
    assert (loaded.metadata, loaded.config) == (model.metadata, model.config)
    assert torch.equal(loaded(kinked[0]).log_prob(kinked[1]), model(kinked[0]).log_prob(kinked[1]))
    assert torch.equal(loaded.elbo(*kinked), model.elbo(*kinked))


def test_a_failed_save_keeps_the_old_file(saved, monkeypatch):
    model, path = saved
    before = path.read_bytes()

    def fill_disk(self, data):
        self.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_disk)
    with pytest.raises(OSError, match="No space"):
        mv.save(model, path)
    model.metadata["where"] = path
    with pytest.raises(mv.InputError, match="metadata"):
        mv.save(model, path)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])


def test_unusable_files_are_explained(saved):
    model, path = saved
    good, contents = path.read_bytes(), torch.load(path)
    at = good.index(model.x_scaler.scale.numpy().tobytes())
    for write, message in [
        (lambda: path.write_bytes(good[: len(good) // 2]), "cut short"),
        (lambda: path.write_bytes(good[:at] + b"flip" + good[at + 4 :]), "damaged"),
        (lambda: torch.save(model.state_dict(), path), "not an mvdp_torch checkpoint"),
        (lambda: torch.save({**contents, "metadata": path}, path), "not an mvdp_torch checkpoint"),
        (lambda: torch.save({**contents, "format_version": 99}, path), "version 99.*upgrade"),
        (path.unlink, "No checkpoint"),
    ]:
        write()
        with pytest.raises(mv.InputError, match=message):
            mv.load(path)
