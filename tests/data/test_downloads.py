import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from mvdp_torch.data import load_public
from mvdp_torch.data.sets import public
from mvdp_torch.data.sets.download import describe
from mvdp_torch.data.sets.originals import BY_HAND, CONTROL_CLASSES, ORIGINALS, TCPD
from mvdp_torch.errors import InputError

COPY = "times,accel\n2.4,0.0\n2.6,-1.3\n3.2,-2.7\n"
ORIGINAL = b"rownames,times,accel\n1,2.4,0\n2,2.6,-1.3000001\n3,3.2,-2.7\n"


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves its `body` on loopback, as the only original that can be downloaded."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests += 1
            self.send_response(server.status)
            self.send_header("Content-Length", str(len(server.body) + server.withheld))
            self.end_headers()
            self.wfile.write(server.body)

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        vars(server).update(body=ORIGINAL, status=200, withheld=0, requests=0)
        (tmp_path / "copy.csv").write_text(COPY)
        local = {"url": f"http://127.0.0.1:{server.server_port}/", "contents": describe(tmp_path / "copy.csv")}
        monkeypatch.setattr(public, "ORIGINALS", {"mcycle.csv": ORIGINALS["mcycle.csv"]._replace(**local)})
        monkeypatch.setenv("MVDP_DATA_DIR", str(tmp_path / "data"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("MVDP_OFFLINE")
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def test_a_missing_set_is_downloaded_once_with_a_progress_bar(server, tmp_path, capsys):
    for _ in range(2):
        assert load_public("mcycle").x[:, 0].tolist() == [2.4, 2.6, 3.2]
    assert server.requests == 1
    assert "Downloading mcycle.csv: 100%" in capsys.readouterr().err
    assert [path.name for path in (tmp_path / "data").iterdir()] == ["mcycle.csv"]


def test_without_a_folder_the_cache_is_used(server, tmp_path, monkeypatch):
    monkeypatch.delenv("MVDP_DATA_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert public.public_path("mcycle") == tmp_path / "mvdp_torch" / "mcycle.csv"


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"status": 404}, "404"),
        ({"withheld": 5}, "ended after"),
        ({"body": b"<html>\nMoved\n</html>"}, "another format"),
        ({"body": ORIGINAL + b"4,3.6,0\n"}, "4 by 2 values, not 3 by 2"),
        ({"body": ORIGINAL.replace(b"-2.7", b"-3.7")}, "values differ"),
        ({"body": b"n,times,accel\n1,2.6,-1.3\n2,2.4,0\n3,3.2,-2.7\n"}, "values differ"),
    ],
)
def test_a_bad_download_leaves_no_file(server, tmp_path, fault, message):
    vars(server).update(fault)
    with pytest.raises(InputError, match=message):
        load_public("mcycle")
    assert not list((tmp_path / "data").iterdir())


def test_nothing_is_fetched_offline_or_without_an_original(server, monkeypatch):
    with pytest.raises(InputError, match="original is not known"):
        load_public("cmb")
    monkeypatch.setenv("MVDP_OFFLINE", "1")
    with pytest.raises(InputError, match="MVDP_OFFLINE"):
        load_public("mcycle")
    assert server.requests == 0


def test_every_set_has_an_original_or_a_reason():
    assert all(one.file in ORIGINALS or one.file.startswith(tuple(BY_HAND)) for one in public.PUBLIC_SETS.values())


def write_text(text):
    return lambda path: path.write_text(text)


@pytest.mark.parametrize(
    ("file", "write", "last_name", "last_row"),
    [
        ("balance_scale.csv", write_text("B,1,1,1,1\nR,1,1,1,2\n"), "label", [1, 1, 1, 2, "R"]),
        ("parkinsons.csv", write_text("name,status,PPE\nS1,1,0.5\n"), "status", ["S1", 0.5, 1]),
        ("well_log.csv", write_text("  1.335e+05\n  1.371e+05\n"), "response", [137100]),
        ("synthetic_control.csv", write_text(("2.5  " * 60 + "\n") * 6), "label", [2.5] * 60 + [CONTROL_CLASSES[-1]]),
        ("sarcos_4449.csv", lambda path: savemat(path, {"sarcos_inv_test": np.eye(28)}), "u7", [0] * 27 + [1]),
        (
            "energy.csv",
            lambda path: pd.DataFrame([range(10)], columns=[*"abcdefghij"]).to_excel(path, index=False),
            "Y2",
            [*range(10)],
        ),
    ],
)
def test_originals_are_converted(tmp_path, file, write, last_name, last_row):
    write(tmp_path / "raw.xlsx")
    ORIGINALS[file].convert(tmp_path / "raw.xlsx", tmp_path / file)
    converted = pd.read_csv(tmp_path / file)
    assert (converted.columns[-1], converted.iloc[-1].tolist()) == (last_name, last_row)


def test_annotations_are_cut_to_the_known_series_and_checked(tmp_path):
    found = []
    for index in (3, 4):
        (tmp_path / "raw").write_text(json.dumps({name: {"6": [index]} for name in [*TCPD, "other"]}))
        ORIGINALS["tcpd/annotations.json"].convert(tmp_path / "raw", tmp_path / "a.json")
        found.append(describe(tmp_path / "a.json"))
    assert found[0].rows == len(TCPD)
    assert abs(found[0].fingerprint - found[1].fingerprint) > 1
