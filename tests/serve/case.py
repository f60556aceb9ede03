"""What the tests share: a tiny hybrid model with a chat template, and a server of it on a free loopback port."""

import atexit
import http.client
import json
import os
import random
import re
import subprocess
import tempfile
import time
import unittest
import warnings
from functools import cache
from pathlib import Path

import openai

PROGRAM = Path(os.environ.get("SPANTRAIN_PROGRAM", "build/spantrain")).resolve()
ENVIRONMENT = {"PATH": os.environ["PATH"], "CUDA_VISIBLE_DEVICES": "", "OMP_NUM_THREADS": "1"}
WORDS = ["the", "quick", "brown", "fox", "jumps", "over", "a", "lazy", "dog", "and", "café", "runs", "home"]
TEMPLATE = (
    "{% for message in messages %}[{{ message.role }}] {{ message.content }}"
    "{{ '</s>' if message.role == 'assistant' }}\n{% endfor %}{{ '[assistant] ' if add_generation_prompt }}"
)
RECIPE = {
    "model": {
        "hybrid_override_pattern": "M*-",
        "vocab_size": 300,
        "hidden_size": 16,
        "intermediate_size": 16,
        "mamba_num_heads": 2,
        "mamba_head_dim": 8,
        "ssm_state_size": 8,
        "n_groups": 1,
        "num_attention_heads": 2,
        "num_key_value_heads": 1,
        "head_dim": 8,
        "init_scheme": "fan_in",
        "initializer_range": 0.1,
    },
    "attention": {"kind": "superlinear", "window": 24},
    "data": {"file": "rows.jsonl"},
    "stages": [{"length": 256, "steps": 1}],
}


def prose(words, seed=0):
    return " ".join(random.Random(seed).choices(WORDS, k=words))


def spantrain(*arguments, stdin="", status=0):
    result = subprocess.run(
        [PROGRAM, *map(str, arguments)], input=stdin.encode(), capture_output=True, env=ENVIRONMENT, timeout=120
    )
    assert result.returncode == status, result.stderr
    return result.stdout.decode(), result.stderr.decode()


@cache
def tiny_model():
    """An export with nearly random weights, so that its tokens depend on all of the prompt."""
    scratch = tempfile.TemporaryDirectory()
    atexit.register(scratch.cleanup)
    folder = Path(scratch.name)
    (folder / "rows.jsonl").write_text(json.dumps({"text": prose(40)}) + "\n")
    (folder / "recipe.yaml").write_text(json.dumps(RECIPE))
    spantrain("train", folder / "recipe.yaml", "--out", folder / "run")
    export = (folder / "run/export").rename(folder / "tiny")
    (export / "chat_template.jinja").write_text(TEMPLATE)
    return export


def safetensors_entry(data, name):
    """A tensor's shape, and the place of its bytes in the file."""
    start = 8 + int.from_bytes(data[:8], "little")
    entry = json.loads(data[8:start])[name]
    return entry["shape"], slice(*(start + offset for offset in entry["data_offsets"]))


def endless():
    """Fields of a request whose answer never meets the end token."""
    return {"logit_bias": {str(json.loads((tiny_model() / "config.json").read_text())["eos_token_id"]): -100}}


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


class Server:
    def __init__(self, *flags, key="none", environment=None):
        command = [PROGRAM, "serve", tiny_model(), "--port", "0", "--name", "tiny", *flags]
        self.process = subprocess.Popen(
            command, stderr=subprocess.PIPE, text=True, env=ENVIRONMENT | (environment or {})
        )
        self.log = ""
        while not (match := re.search(r"serving tiny at (http://127\.0\.0\.1:(\d+)/v1)\n", self.log)):
            line = self.process.stderr.readline()
            assert line, self.log
            self.log += line
        self.port = int(match[2])
        no_proxy = openai.DefaultHttpxClient(trust_env=False)
        self.client = openai.OpenAI(base_url=match[1], api_key=key, max_retries=0, timeout=120, http_client=no_proxy)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.close()
        self.process.terminate()
        try:
            self.log += self.process.communicate(timeout=60)[1]
        finally:
            self.process.kill()
        assert self.process.returncode == 0, self.log

    def complete(self, prompt, **fields):
        return self.client.completions.create(model="tiny", prompt=prompt, **({"temperature": 0} | fields))

    def chat(self, *contents, **fields):
        """The contents are the user's and the assistant's, by turns."""
        messages = [{"role": ("user", "assistant")[i % 2], "content": text} for i, text in enumerate(contents)]
        fields = {"temperature": 0, "max_tokens": 12} | fields
        return self.client.chat.completions.create(model="tiny", messages=messages, **fields)

    def send(self, path, body=None, method=None, headers=None):
        """Sends a request, and returns its connection without waiting for the response."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=120)
        body = json.dumps(body) if isinstance(body, dict) else body
        connection.request(method or ("GET" if body is None else "POST"), path, body, headers or {})
        return connection

    def ask(self, *request, **options):
        connection = self.send(*request, **options)
        response = connection.getresponse()
        result = response.status, json.loads(response.read())
        connection.close()
        return result

    def health(self):
        return self.ask("/health")[1]


class ServerCase(unittest.TestCase):
    """The tests of a class share one server."""

    @classmethod
    def setUpClass(cls):
        warnings.filterwarnings("ignore", "deprecated", DeprecationWarning)  # The client says so of /v1/completions.
        cls.server = cls.enterClassContext(Server())
