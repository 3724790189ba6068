"""The server of `tabconv show`. tests/web has the page itself."""

from http.client import HTTPConnection
from threading import Thread

import pytest
from commands import refusal
from paths import ROOT

from tabconv_pl.cli import main, show

NETWORK = next((ROOT / "tests/fixtures").glob("*.tabconv"))


@pytest.fixture
def page(tmp_path, monkeypatch):
    (folder := tmp_path / "page").mkdir()
    for path in (folder / "index.html", folder / "core.wasm", tmp_path / "secret.js"):
        path.write_text(path.name)
    monkeypatch.setattr(show, "PAGES", (tmp_path / "absent", folder))
    return folder


def get(port, path, **headers):
    connection = HTTPConnection("127.0.0.1", port, timeout=30)
    connection.request("GET", path, headers=headers)
    response = connection.getresponse()
    return response, response.read()


def test_it_serves_the_page_and_the_network_and_nothing_else_to_this_computer_alone(page):
    with show.server_for(NETWORK) as server:
        Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        host, port = server.server_address
        response, content = get(port, "/?x=1")
        assert (host, content) == ("127.0.0.1", b"index.html")
        assert response.headers["Cross-Origin-Embedder-Policy"] == "require-corp"
        assert get(port, "/core.wasm")[0].headers["Content-Type"] == "application/wasm"
        assert get(port, "/model.tabconv")[1] == NETWORK.read_bytes()
        assert [get(port, path)[0].status for path in ("/../secret.js", f"/{NETWORK.name}")] == [404, 404]
        assert get(port, "/model.tabconv", Host=f"localhost.example:{port}")[0].status == 403
        server.shutdown()


@pytest.mark.parametrize(("flags", "opens"), [([], 1), (["--no_browser"], 0)])
def test_it_opens_the_address_that_it_prints_and_ends_on_ctrl_c(page, monkeypatch, capsys, flags, opens):
    def interrupted(server):
        raise KeyboardInterrupt

    opened = []
    monkeypatch.setattr(show.Thread, "start", Thread.run)
    monkeypatch.setattr(show.webbrowser, "open", opened.append)
    monkeypatch.setattr(show.ThreadingHTTPServer, "serve_forever", interrupted)
    main(["show", str(NETWORK), *flags])
    assert opened == [capsys.readouterr().out.split(" at ")[1].split(". ")[0]] * opens


def test_refusals(page, capsys):
    assert "tabconv export" in refusal(capsys, "show", page / "index.html")
    assert "Check the path" in refusal(capsys, "show", page / "absent.tabconv")
    with show.server_for(NETWORK) as server:
        assert "leave out --port" in refusal(capsys, "show", NETWORK, "--port", server.server_port)
    (page / "index.html").unlink()
    assert "make web" in refusal(capsys, "show", NETWORK)
