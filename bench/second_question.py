"""Times the first token of two questions about one long document, as a client of `spantrain serve` sees it.

The document is a sample of RULER's niah_multikey_1, and each question asks for another of its needles. The second
answer is then compared with that of `spantrain generate`, which reads the whole prompt afresh.
"""

import argparse
import http.client
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

NEW_TOKENS = 16


@dataclass
class Answer:
    seconds: float  # to the first token
    text: str
    prompt_tokens: int
    cached_tokens: int


def two_prompts(program: str, model: str, length: str, scratch: Path) -> tuple[str, str]:
    rows = scratch / "sample.jsonl"
    sample = ["--task", "niah_multikey_1", "--length", length, "--samples", "1", "--tokenizer", model]
    subprocess.run([program, "data", *sample, "--out", rows], check=True, stdout=subprocess.DEVNULL)
    row = json.loads(rows.read_text())
    document, _, question = (row["input"] + row["answer_prefix"]).rpartition("\n")
    keys = re.findall(r"magic numbers for (.+?) is:", document)
    asked = next(key for key in keys if key in question)
    other = next(key for key in keys if key != asked)
    return f"{document}\n{question}", f"{document}\n{question.replace(asked, other)}"


@contextmanager
def serving(command: list[str]) -> Iterator[int]:
    """Gives the server's port."""
    with subprocess.Popen([*command, "--port", "0"], stderr=subprocess.PIPE, text=True) as server:
        try:
            for line in server.stderr or []:
                print(line, end="", file=sys.stderr)
                if match := re.search(r":(\d+)/v1$", line):
                    yield int(match[1])
                    return
            sys.exit("the server did not start")
        finally:
            server.terminate()


def ask(port: int, prompt: str) -> Answer:
    # With log-probabilities, every token has a chunk, even if it holds only part of a character.
    fields = {"prompt": prompt, "max_tokens": NEW_TOKENS, "temperature": 0, "logprobs": 0}
    body = json.dumps(fields | {"stream": True, "stream_options": {"include_usage": True}})
    with closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        start = time.perf_counter()
        connection.request("POST", "/v1/completions", body)
        response = connection.getresponse()
        if response.status != http.client.OK:
            sys.exit(response.read().decode())
        events = [(time.perf_counter(), json.loads(line[5:])) for line in response if line.startswith(b"data: {")]
    text = "".join(choice["text"] for _, chunk in events for choice in chunk["choices"])
    usage = events[-1][1]["usage"]
    return Answer(events[0][0] - start, text, usage["prompt_tokens"], usage["prompt_tokens_details"]["cached_tokens"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags, such as --set, go to spantrain.")
    parser.add_argument("program")
    parser.add_argument("model", help="a Hugging Face folder, such as runs/demo/export, or hf://OWNER/NAME")
    parser.add_argument("--length", default="64k")
    options, flags = parser.parse_known_args()

    with tempfile.TemporaryDirectory() as scratch:
        prompts = two_prompts(options.program, options.model, options.length, Path(scratch))
        with serving([options.program, "serve", options.model, "--max-length", "16M", *flags]) as port:
            ask(port, "A first request pays for starting threads. " * 20)
            first, second = (ask(port, prompt) for prompt in prompts)
        file = Path(scratch, "prompt.txt")
        file.write_text(prompts[1])
        generate = [options.program, "generate", options.model, "--prompt-file", str(file), *flags]
        start = time.perf_counter()
        fresh = subprocess.run([*generate, "--max-new-tokens", str(NEW_TOKENS)], check=True, stdout=subprocess.PIPE)
        fresh_seconds = time.perf_counter() - start

    print(f"{'question':10}{'tokens':>8}{'cached':>8}{'first token':>14}  answer")
    for name, answer in (("first", first), ("second", second)):
        print(f"{name:10}{answer.prompt_tokens:8}{answer.cached_tokens:8}{answer.seconds:12.3f} s  {answer.text!r}")
    print(f"The second takes {second.seconds / first.seconds:.2%} of the first's time.")
    is_same = fresh.stdout.decode() == second.text + "\n"
    print(f"generate takes {fresh_seconds:.3f} s in all, and gives {'the same' if is_same else 'ANOTHER'} answer.")
    sys.exit(0 if is_same else 1)


if __name__ == "__main__":
    main()
