"""What `npm pack` gives, installed in an empty folder: in Node, under TypeScript, and through a bundler."""

import json
import re
import shutil
import subprocess

import numpy as np
import pytest
from paths import ROOT
from shipped import CLASSES

from tabconv_pl.cli.show import serving
from tabconv_pl.runtime import Session

EXAMPLES = re.findall(r"```js\n(.*?)```", (ROOT / "web/README.md").read_text("utf-8"), re.S)


def run(folder, *command):
    return subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, encoding="utf-8", check=True, timeout=300).stdout


@pytest.fixture(scope="module")
def project(files, tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    (folder / "package.json").write_text('{"type": "module"}')
    archive = run(folder, "npm", "pack", "--silent", ROOT / "web").strip()
    run(folder, "npm", "install", "--silent", "--no-audit", f"./{archive}")
    shutil.copy(files["classifier"], folder / "model.tabconv")
    return folder


def test_the_readmes_example_runs_in_node(project):
    assert f"```js\n{EXAMPLES[0]}```" in (ROOT / "README.md").read_text("utf-8")
    (project / "example.js").write_text(EXAMPLES[0] + "console.log(JSON.stringify([...data]));")
    expected = Session(project / "model.tabconv")(np.zeros((1, 3, 224, 224), np.float32))[0]
    assert json.loads(run(project, "node", "example.js").splitlines()[-1]) == pytest.approx(expected, abs=1e-5)


def test_its_types_hold_for_a_users_code(project):
    (project / "typed.ts").write_text(EXAMPLES[0] + "// @ts-expect-error\nsession.run([1]);")
    tsc = ROOT / "web/node_modules/.bin/tsc"
    assert run(project, tsc, "--noEmit", "--strict", "--module", "nodenext", "--target", "es2022", "typed.ts") == ""


def test_one_download_is_under_a_megabyte(dist):
    scripts = sum(path.stat().st_size for path in dist.glob("*.js"))
    modules = [path.stat().st_size + path.with_suffix(".js").stat().st_size for path in dist.glob("modules/*.wasm")]
    assert len(modules) == 4
    assert scripts + max(modules) < 1e6


@pytest.mark.parametrize("headers", [{}, {"headers": {}}], ids=["isolated", "not isolated"])
def test_the_pages_example_runs_through_vite(project, visit, headers):
    if not (project / "dist").exists():
        run(project, "npm", "install", "--silent", "--no-audit", "vite")
        (project / "index.html").write_text('<canvas></canvas><script type="module" src="/main.js"></script>')
        (project / "main.js").write_text(EXAMPLES[1] + "document.body.append(`${session.threads}:`, best[0].name);")
        (project / "vite.config.js").write_text('export default { worker: { format: "es" } };')
        run(project, "npx", "vite", "build")
        shutil.copy(project / "model.tabconv", project / "dist")
    files = {f"/{path.relative_to(project / 'dist').as_posix()}": path for path in (project / "dist").rglob("*")}
    page, session = visit(serving(files | {"/": files["/index.html"]}, **headers)), Session(project / "model.tabconv")
    white = session(session.scale_and_crop(np.full((150, 300, 3), 255, np.uint8))[None])
    threads = 1 if headers else min(page.evaluate("navigator.hardwareConcurrency"), 4)
    assert page.wait_for_selector("text=:").text_content().strip() == f"{threads}:{CLASSES[white.argmax()]}"
