"""`tabconv show`: serve the page of the npm package, with one network, to this computer alone."""

import webbrowser
from argparse import ArgumentParser
from collections.abc import Mapping
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread
from urllib.parse import urlsplit

import tabconv_pl
from tabconv_pl.cli.overview import SUBCOMMANDS
from tabconv_pl.errors import TabConvError
from tabconv_pl.runtime import Session

PACKAGE = Path(tabconv_pl.__file__).parent
PAGES = (PACKAGE.parent / "web" / "dist", PACKAGE / "web")  # in a checkout, and in a wheel
NETWORK = "model.tabconv"
OWN_NAMES = ("localhost", "127.0.0.1")
# Python asks Windows' registry for these, where scripts are often plain text.
TYPES = {".html": "text/html", ".css": "text/css", ".wasm": "application/wasm"}
TYPES |= dict.fromkeys((".js", ".mjs"), "text/javascript")
HEADERS = {
    "Cross-Origin-Opener-Policy": "same-origin",  # with the next, it allows threads
    "Cross-Origin-Embedder-Policy": "require-corp",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Content-Security-Policy": "default-src 'self'; script-src 'self' 'wasm-unsafe-eval'; img-src 'self' data:",
    "Cache-Control": "no-store",
}


def show(args: list[str]) -> None:
    parser = ArgumentParser(prog="tabconv show", description=SUBCOMMANDS["show"], exit_on_error=False)
    parser.add_argument("file", type=Path, help="A .tabconv file, as tabconv export writes it.")
    parser.add_argument("--port", type=int, default=0, help="By default any free one.")
    parser.add_argument("--no_browser", "--no-browser", action="store_true", help="Only print the address.")
    given = parser.parse_args(args)
    file = given.file.expanduser()
    Session(file, threads=1)  # so that a damaged file is refused here
    with server_for(file, given.port) as server:
        address = f"http://localhost:{server.server_port}/"
        print(f"{file} is shown at {address}. Ctrl-C ends this.", flush=True)
        if not given.no_browser:  # one in a terminal returns only when it is closed
            Thread(target=webbrowser.open, args=[address], daemon=True).start()
        with suppress(KeyboardInterrupt):
            server.serve_forever()


def server_for(network: Path, port: int = 0) -> ThreadingHTTPServer:
    page = next((folder for folder in PAGES if (folder / "index.html").is_file()), None)
    if page is None:
        raise TabConvError(
            "The page is not built. Run `make web` in TabConv's checkout; "
            "unless the package is installed as editable, then install it again."
        )
    files = {f"/{path.relative_to(page).as_posix()}": path for path in page.rglob("*") if path.suffix in TYPES}
    return serving(files | {"/": page / "index.html", f"/{NETWORK}": network}, port)


def serving(files: Mapping[str, Path], port: int = 0, headers: Mapping[str, str] = HEADERS) -> ThreadingHTTPServer:
    """Only these files, by their addresses."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            # Any site can point a name of its own at this computer, and would then be allowed to read the network.
            if self.headers.get("Host", "").partition(":")[0].lower() not in OWN_NAMES:
                return self.send_error(HTTPStatus.FORBIDDEN, "Open the page as localhost")
            if not (path := files.get(urlsplit(self.path).path)) or not path.is_file():
                return self.send_error(HTTPStatus.NOT_FOUND)
            content, kind = path.read_bytes(), TYPES.get(path.suffix, "application/octet-stream")
            self.send_response(HTTPStatus.OK)
            for name, value in {**headers, "Content-Type": kind, "Content-Length": str(len(content))}.items():
                self.send_header(name, value)
            with suppress(ConnectionError):  # the tab was closed
                self.end_headers()
                self.wfile.write(content)

        def log_message(self, *args: object) -> None:
            pass

    try:
        return ThreadingHTTPServer(("127.0.0.1", port), Handler)
    except (OSError, OverflowError) as error:
        raise TabConvError(f"Port {port} cannot be used ({error}). Choose another, or leave out --port.") from error
