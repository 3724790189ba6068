"""The npm package against onnxruntime-web, in Chromium and in Node, on one thread.

    python benchmarks/web.py timm/resnet18.a1_in1k FOLDER

It needs `make test-web`, and Node 22 or newer. The peer takes its quickest int8 setting, whatever that does to its
accuracy. Accuracies are measured natively on the same files. Those stay in build/, so a second run only times.
"""

import argparse
import json
import shutil
import subprocess
from pathlib import Path
from threading import Thread
from typing import Any

import numpy as np
import torch
from playwright.sync_api import sync_playwright

import tabconv_pl
from tabconv_pl import TabConvConfig
from tabconv_pl.benchmark.contest import CALIBRATION_IMAGES, CPU, FLOAT32, scores_of
from tabconv_pl.benchmark.peers import int8_settings, onnx_runtime
from tabconv_pl.cli.show import HEADERS, serving
from tabconv_pl.data.module import ImageData
from tabconv_pl.models.zoo import known_architecture
from tabconv_pl.runtime import Session
from tabconv_pl.support.batches import batches
from tabconv_pl.support.machine import processor

ROOT = Path(__file__).parents[1]
PEER, TIMED_IMAGES = "onnxruntime-web@1.31.1", 8
IN_NODE = """
import { readFile } from "node:fs/promises";
import * as ort from "onnxruntime-web";
import { Session } from "./dist/index.js";
import { timed } from "./web_timing.js";
const result = await timed({ Session, ort, read: readFile, ...JSON.parse(process.argv[1]) });
console.log(JSON.stringify({ version: process.version, ...result }));
"""
IN_CHROMIUM = """async (files) => {
  const [{ timed }, { Session }, ort] = await Promise.all(
    ["/web_timing.js", "/dist/index.js", "/peer/ort.wasm.min.mjs"].map((path) => import(path)));
  return timed({ Session, ort, read: async (name) => (await fetch(name)).bytes(), ...files });
}"""


def prepared(network: str, data: ImageData, work: Path) -> dict[str, Any]:
    """Writes each contender's file, and returns their names and scores."""
    architecture: Any = known_architecture(network)
    model = architecture.published().eval()
    data.use(architecture.preprocessing)
    data.relabel([*map(int, data.classes)])
    images = torch.cat([batch.inputs for batch in batches(data.test_dataloader(), CPU, TIMED_IMAGES)]).contiguous()
    images.numpy().tofile(work / "images.bin")
    samples = [batch.inputs for batch in batches(data.calibration_dataloader(), CPU, CALIBRATION_IMAGES)]
    float32, contenders = onnx_runtime(model, samples, torch.get_num_threads(), work)
    ours, shares = dict[str, str](), dict[str, float]()
    for name, layers in (("TabConv", None), ("TabConv without tables", {"*": "int8"})):
        config = TabConvConfig.preset("fastest", target="wasm", layers=layers, calibration_images=CALIBRATION_IMAGES)
        tables = tabconv_pl.tabularize(model, data.calibration_dataloader(), config)
        contenders[name] = engine = tabconv_pl.compile(tables, images[:1])
        ours[name] = f"{len(ours)}.tabconv"
        engine.save(work / ours[name])
        shares[name] = sum(tabconv_pl.evaluate(model, tables, images[:1]).shares_by_v().values())
        if not shares[name]:
            break
    scored = {name: x for name, x in contenders.items() if not name.startswith("QOperator")}  # the same sums as QDQ
    accuracy, kl, count = scores_of({FLOAT32: float32} | scored, data.test_dataloader(), None)
    int8 = {name: f"{index}.onnx" for index, name in enumerate(int8_settings())}
    files = {"ours": ours, "float32": "exported.onnx", "int8": int8, "shape": [1, *images.shape[1:]]}
    return {"files": files, "share_in_tables": shares, "accuracy": accuracy, "kl": kl, "test_images": count}


def in_node(work: Path, files: dict[str, Any]) -> dict[str, Any]:
    command = ["node", "--input-type=module", "--eval", IN_NODE, json.dumps(files)]
    return json.loads(subprocess.run(command, cwd=work, stdout=subprocess.PIPE, check=True).stdout)


def in_chromium(work: Path, files: dict[str, Any]) -> dict[str, Any]:
    served = {f"/{path.relative_to(work).as_posix()}": path for path in work.rglob("*.*")}
    served |= {f"/peer/{path.name}": path for path in (work.parent / "node_modules/onnxruntime-web/dist").iterdir()}
    (blank := work / "blank.html").write_text("<!doctype html>")
    isolation = {name: value for name, value in HEADERS.items() if name.startswith("Cross")}  # for a fine clock
    with serving(served | {"/": blank}, headers=isolation) as server, sync_playwright() as playwright:
        Thread(target=server.serve_forever, daemon=True).start()
        page = (browser := playwright.chromium.launch(executable_path=shutil.which("chromium"))).new_page()
        page.goto(f"http://localhost:{server.server_port}/")
        return {"version": browser.version} | page.evaluate(IN_CHROMIUM, files)


def differences(outputs: dict[str, Any], work: Path, files: dict[str, Any]) -> dict[str, float]:
    """The largest of any output from the native Session's."""
    images = np.fromfile(work / "images.bin", np.float32).reshape(-1, *files["shape"][1:])
    native = {name: Session(work / file)(images) for name, file in files["ours"].items()}
    return {name: float(np.abs(own - native[name.rpartition(", ")[0]]).max()) for name, own in outputs.items()}


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("network")
    parser.add_argument("folder", help="of pictures, whose classes are named by their numbers")
    parser.add_argument("--test_images", type=int, help="by default all")
    given = parser.parse_args()
    name = given.network.rpartition("/")[2].partition(".")[0]
    (work := ROOT / "build/web_benchmark" / name).mkdir(parents=True, exist_ok=True)
    if not (facts := work / "facts.json").exists():
        subprocess.run(["npm", "install", "--no-audit", "--prefix", work.parent, PEER], check=True)
        data = ImageData(root=given.folder, batch_size=16, test_images=given.test_images)
        facts.write_text(json.dumps(prepared(given.network, data, work)))
    shutil.copytree(ROOT / "web/dist", work / "dist", dirs_exist_ok=True)
    shutil.copy(Path(__file__).with_name("web_timing.js"), work)
    (work / "package.json").write_text('{"type": "module"}')
    result = {"network": given.network, "processor": processor(), "peer": PEER} | json.loads(facts.read_text())
    files = result.pop("files")
    for host, timed in (("chromium", in_chromium), ("node", in_node)):
        result[host] = timed(work, files)
        result[host]["largest_difference"] = differences(result[host].pop("outputs"), work, files)
        print(host, result[host])
    (ROOT / "results/web").mkdir(exist_ok=True)
    (ROOT / f"results/web/{name}.json").write_text(json.dumps(result, indent=1) + "\n")


if __name__ == "__main__":
    main()
