"""One run on a grouped, dated and censored table: its report, its attributions, and its updates."""

import contextlib
import io
import json
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mvdp_torch as mv
from mvdp_torch.cli import predict, train, update

PRICE, ROLES = "<script>price</script>", ["data.group=shop", "data.time=day", "data.censored=sold_out"]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("shops"), np.random.default_rng(0)
    day, shop = np.divmod(np.arange(400), 10)
    frame = pd.DataFrame({"day": pd.Timestamp("2024-01-01") + pd.to_timedelta(day, "D"), PRICE: rng.normal(size=400)})
    sales = (
        4 * rng.normal(size=10)[shop]
        + 0.2 * day
        + np.where(day < 32, 2, -2) * frame[PRICE]
        + 0.5 * rng.normal(size=400)
    )
    stock = rng.uniform(0, 25, 400)
    frame = frame.assign(shop=[f"=<b>{one}" for one in shop], sales=np.minimum(sales, stock), sold_out=sales > stock)
    frame[:240].to_csv(folder / "old.csv", index=False)
    frame[240:].to_csv(folder / "new.csv", index=False)
    with contextlib.chdir(folder), contextlib.redirect_stdout(output := io.StringIO()):
        assert train.main(["data.path=old.csv", "data.targets=sales", *ROLES, "run_dir=run"]) == 0
    return folder, output.getvalue()


@pytest.fixture(autouse=True)
def copied(trained, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(trained[0], tmp_path / "copy"))


def test_the_latest_rows_are_scored_and_the_summary_is_written_and_printed(trained):
    metrics, table = json.loads(Path("run/metrics.json").read_text()), pd.read_csv("run/summary.csv").set_index("term")
    assert (
        "held-out rows are the latest" in trained[1] and "are censored" in trained[1] and "(spread) shop" in trained[1]
    )
    assert metrics["test/rmse"] < 0.8 and table.loc[PRICE, "estimate"] == pytest.approx(2, abs=0.1)
    assert {"regimes.png", "effects.png"} <= {path.name for path in Path("run/figures").iterdir()}


def test_the_report_is_self_contained_and_users_text_stays_text():
    tags, text, parser = [], [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda *tag: tags.append(tag), text.append
    parser.feed(Path("run/report.html").read_text("utf-8"))
    assert not {"script", "b", "link", "a"} & {name for name, _ in tags}
    sources = [dict(attributes)["src"] for name, attributes in tags if name == "img"]
    assert len(sources) >= 4 and all(source.startswith("data:image/png") for source in sources)
    assert {PRICE, "shop==<b>3", "What was read", "Calibration", "Regimes", "Effects", "Suspect rows"} <= set(text)
    ours, linear, constant = map(float, text[text.index("RMSE") + 1 :][:3])
    assert 2 * ours < linear < constant


def test_explain_adds_attributions_that_sum_to_the_mean():
    assert predict.main(["checkpoint=run", "input=old.csv", "output=out.csv", "explain=true"]) == 0
    found = pd.read_csv("out.csv")
    assert list(found)[4:] == ["sales_from_day", f"sales_from_{PRICE}", "sales_from_shop", "sales_baseline"]
    np.testing.assert_allclose(found.iloc[:, 4:].sum(axis=1), found["sales_mean"])


def test_an_update_follows_a_change_once_and_a_bad_file_changes_nothing(capsys):
    before, rows = Path("run/model.ckpt").read_bytes(), pd.read_csv("new.csv")
    rows.assign(day=rows["day"].where(rows.index != 150)).to_csv("bad.csv", index=False)
    assert update.main(["checkpoint=run", "input=bad.csv"]) == 1 and Path("run/model.ckpt").read_bytes() == before
    assert "line 152, column 'day': the time is missing" in capsys.readouterr().err
    assert update.main(["checkpoint=run", "input=new.csv"]) == 0 and "The relation changed" in capsys.readouterr().out
    model = mv.load("run/model.ckpt")
    assert len(model.changes_) == 1 and model.effect(PRICE, [0, 1])["estimate"].diff()[1] == pytest.approx(-2, abs=0.3)
    assert update.main(["checkpoint=run", "input=new.csv"]) == 1 and "already" in capsys.readouterr().err


@pytest.mark.parametrize("data", [["data.split=group"], ["data=stream", "data.test_size=20"]], ids=str)
@pytest.mark.slow
def test_whole_groups_are_held_out_on_request_and_a_stream_takes_the_roles(data, capsys, no_figures):
    assert train.main([*data, "data.path=old.csv", "data.targets=sales", *ROLES, "report=false", "run_dir=other"]) == 0
    whole = len(data) == 1
    assert len(mv.load("other/model.ckpt").effect("shop")) == (8 if whole else 10)
    assert (json.loads(Path("other/metrics.json").read_text())["test/rmse"] > 1) == whole
    assert ("whole groups" if whole else "held-out rows are random") in capsys.readouterr().out
    assert not Path("other/report.html").exists()


def test_a_classifier_s_run_is_read_and_its_predictions_carry_the_input_s_columns(tmp_path, capsys):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": [f"{n:04}" for n in range(120)], "dose": rng.normal(size=120), "site": list("aab") * 40})
    rows["cured"] = np.where(rows["dose"] + (rows["site"] == "b") + 0.5 * rng.normal(size=120) > 0, "yes", "no")
    rows.to_csv(path := tmp_path / "rows.csv", index=False)
    assert not train.main(
        [f"data.path={path}", "data.targets=cured", "data.features=dose,site", f"run_dir={tmp_path}/run"]
    )
    printed = capsys.readouterr().out
    assert "in the probability of cured=yes" in printed and "site=b (against a)" in printed
    files = [f"checkpoint={tmp_path}/run", f"input={path}", f"output={tmp_path}/new.csv"]
    assert not predict.main([*files, "keep=id,site", "explain=true"])
    new = pd.read_csv(tmp_path / "new.csv", dtype={"id": str})
    assert new[["id", "site"]].equals(rows[["id", "site"]])
    np.testing.assert_allclose(new.filter(like="cured=yes_").sum(axis=1), new["cured_prob_yes"])
