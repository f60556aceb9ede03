"""What the tests share: a tiny published model, a server, an empty cache, and the program run as a user runs it."""

import json
import os
import subprocess
import tempfile
import time
import unittest
from functools import cache
from pathlib import Path

from tests.hub.server import REPOSITORY, Hub, blob_of

NAME = f"hf://{REPOSITORY}"
WEIGHTS = "model.safetensors"
PROGRAM = Path(os.environ.get("SPANTRAIN_PROGRAM", "build/spantrain")).resolve()
MODEL = {
    "hybrid_override_pattern": "*-",
    "vocab_size": 300,
    "hidden_size": 16,
    "intermediate_size": 16,
    "num_attention_heads": 2,
    "num_key_value_heads": 1,
    "head_dim": 8,
}


def write_recipe(folder, **keys):
    (folder / "rows.jsonl").write_text('{"text": "one two three four five six seven"}\n')
    recipe = {"data": {"file": "rows.jsonl"}, "stages": [{"length": 64, "steps": 2}]} | keys
    (folder / "recipe.yaml").write_text(json.dumps(recipe))
    return folder / "recipe.yaml"


@cache
def model_files(*export_flags):
    with tempfile.TemporaryDirectory() as scratch:
        run, export = Path(scratch, "run"), Path(scratch, "export")
        recipe = write_recipe(Path(scratch), model=MODEL, attention={"kind": "dense"})
        for command in (["train", recipe, "--out", run], ["export", run, "--out", export, *export_flags]):
            subprocess.run([PROGRAM, *command, "--threads", "1"], check=True, capture_output=True)
        others = {"LICENSE": b"Free.", "onnx/model.onnx": b"not needed", "pytorch_model.bin": b"not needed either"}
        return {file.name: file.read_bytes() for file in export.iterdir()} | others


class HubCase(unittest.TestCase):
    def setUp(self):
        self.scratch = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.hub, self.files = self.new_server(), model_files()
        self.commit = self.hub.publish(self.files)
        self.cache = self.scratch / "home/hub"
        self.stored = self.cache / "models--lab--tiny"
        self.blob = self.stored / "blobs" / blob_of(WEIGHTS, self.files[WEIGHTS])
        self.partial = self.blob.with_suffix(".incomplete")
        # Nothing of the user's own: no token, no cache, no proxy.
        self.environment = {"PATH": os.environ["PATH"], "HOME": str(self.scratch), "CUDA_VISIBLE_DEVICES": ""}
        self.environment |= {"HF_HOME": str(self.scratch / "home"), "HF_ENDPOINT": self.hub.url, "OMP_NUM_THREADS": "1"}

    def new_server(self, certificate=None):
        server = Hub(certificate)
        self.addCleanup(server.close)
        return server

    def start(self, *command, **variables):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        process = self.enterContext(subprocess.Popen(command, env=self.environment | variables, **pipes))
        self.addCleanup(process.kill)
        return process

    def finish(self, process, status=0):
        output = process.communicate(timeout=120)[0]
        self.assertEqual(process.returncode, status, output)
        return output

    def spantrain(self, *arguments, status=0, **variables):
        return self.finish(self.start(PROGRAM, *arguments, **variables), status)

    def assert_whole(self):
        self.assertEqual((self.stored / "snapshots" / self.commit / WEIGHTS).read_bytes(), self.files[WEIGHTS])
        self.assertEqual(list(self.stored.glob("blobs/*.incomplete")), [])

    def wait_until(self, condition):
        deadline = time.monotonic() + 60
        while not condition():
            self.assertLess(time.monotonic(), deadline)
            time.sleep(0.01)
