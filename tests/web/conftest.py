"""These tests need `make web`, Chromium and Playwright. `make test-web` sees to the first and the last."""

from contextlib import contextmanager
from threading import Thread

import pytest
from paths import BROWSER, ROOT
from shipped import CASES, save

from tabconv_pl.cli.show import TYPES, serving

DIST = ROOT / "web/dist"
FLAGS = [
    "--use-fake-device-for-media-stream",
    "--use-fake-ui-for-media-stream",
    "--disable-quic",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost",
]


@pytest.fixture(scope="session")
def dist():
    if not (DIST / "index.js").exists():
        pytest.skip("needs `make web`")
    return DIST


@pytest.fixture(scope="session")
def files(dist, tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    return {case: save(case, folder) for case in CASES}


@pytest.fixture(scope="module")
def browser(dist):
    api = pytest.importorskip("playwright.sync_api", reason="needs `make test-web`")
    if not BROWSER:
        pytest.skip("needs Chromium")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER, args=FLAGS)


@contextmanager
def running(server):
    with server:
        Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield f"http://localhost:{server.server_port}"
        server.shutdown()


@pytest.fixture
def visit(browser, request):
    """Opens the front page of a server. No test may leave an uncaught error, or ask any other server for anything."""
    problems = []

    def opened(server, **options):
        address = (serving_it := running(server)).__enter__()
        request.addfinalizer(lambda: serving_it.__exit__(None, None, None))
        request.addfinalizer((context := browser.new_context(**options)).close)
        page = context.new_page()
        page.on("pageerror", problems.append)
        page.on("request", lambda x: x.url.startswith((address, "blob:")) or problems.append(x.url))
        page.goto(address)
        return page

    yield opened
    assert problems == []


@pytest.fixture
def blank_page(visit, dist, files, tmp_path):
    """A page that has the package's `Session`, and can fetch these files and those of the cases."""

    def opened(*more, **options):
        (tmp_path / "blank.html").write_text("<!doctype html>")
        served = {f"/{x.relative_to(dist).as_posix()}": x for x in dist.rglob("*") if x.suffix in TYPES}
        served |= {f"/{path.name}": path for path in (*files.values(), *more)} | {"/": tmp_path / "blank.html"}
        page = visit(serving(served, **options))
        page.evaluate("import('/index.js').then((names) => Object.assign(window, names) && 0)")
        return page

    return opened
