"""Runs a script on MicroPython with real ulab, as WebAssembly under Node.js. It has doubles, and no viper."""

import json
import re
import shutil
import subprocess
from pathlib import Path

_ROOT = Path(__file__).parents[2]
_PACKAGE = _ROOT / "tests" / "node_modules" / "@micropython" / "micropython-webassembly-pyscript"

_RUNNER = """
import { readFileSync } from "node:fs";
const job = JSON.parse(readFileSync(0, "utf8"));
const { loadMicroPython } = await import(job.loader);
const python = await loadMicroPython({ url: job.wasm, heapsize: 32 << 20, pystack: 1 << 16 });
for (const [path, text] of Object.entries(job.files)) {
    python.FS.mkdirTree(path.slice(0, path.lastIndexOf("/")));
    python.FS.writeFile(path, text);
}
try {
    python.runPython(job.script);
} catch (error) {
    console.error(error.message);
    process.exit(1);
}
"""


def missing():
    if not shutil.which("node"):
        return "Node.js is not installed"
    return None if _PACKAGE.is_dir() else "run `npm install --prefix tests --no-package-lock`"


def _as_bytecode(path):
    """Here the emitters' decorators are syntax errors, even on functions that never run."""
    return re.sub(r"@micropython\.(viper|native)", "", path.read_text(encoding="utf-8"))


def run_with_ulab(script, modules):
    """What the script prints. `modules` are the paths, in the checkout, of what it imports."""
    job = {
        "loader": (_PACKAGE / "micropython.mjs").as_uri(),
        "wasm": str(_PACKAGE / "micropython-ulab.wasm"),
        "files": {f"/lib/{path}": _as_bytecode(_ROOT / path) for path in modules},
        "script": script,
    }
    command = ["node", "--input-type=module", "--eval", _RUNNER]
    done = subprocess.run(command, input=json.dumps(job), capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout
