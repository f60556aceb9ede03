"""What `serve` refuses, and what it does when clients leave or come in crowds."""

import gzip
import json
import re
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import openai

from tests.serve.case import Server, ServerCase, endless, prose, spantrain, tiny_model, wait_until

TEXT, CHAT = "/v1/completions", "/v1/chat/completions"
HELLO = [{"role": "user", "content": "hello"}]
WRONG_FIELDS = {
    TEXT: {
        "prompt": [None, "", 5, [], [300], [-1], [1.5], [[1], 2], {"a": 1}, ["a"] * 129, [2**64 - 1]],
        "max_tokens": [-1, "5", 1.5, 10**9, 2**63 - 1, 2**63],
        "temperature": [-0.1, 3, "hot"],
        "top_p": [1.1],
        "top_k": [-2],
        "n": [0, 129],
        "seed": ["x"],
        "logprobs": [21, True],
        "stop": [5, [5], ["a"] * 17, "a" * 257, {"a": "b"}],
        "stream": ["yes"],
        "stream_options": [5],
        "logit_bias": [[1], {"x": 1}, {"": 1}, {"300": 1}, {"1": 101}],
        "suffix": ["end"],
        "best_of": [2],
        "model": [5],
    },
    CHAT: {
        "messages": [
            None,
            [],
            "hello",
            [5],
            [{"role": "nobody", "content": "a"}],
            [{"role": "user"}],
            [{"role": "user", "content": [5]}],
            [{"role": "user", "content": [{"type": "image_url", "image_url": {"url": "picture.png"}}]}],
        ],
        "max_completion_tokens": [0],
        "top_logprobs": [2],
        "tools": [[{"type": "function", "function": {"name": "f"}}]],
        "response_format": [{"type": "json_object"}],
        "chat_template_kwargs": ["template.jinja"],
    },
}
# Each is a request's path and body, and the status and the field of its refusal.
BAD_REQUESTS = [
    *(
        (path, {"prompt": "a", "messages": HELLO, field: value}, 400, field)
        for path, fields in WRONG_FIELDS.items()
        for field, values in fields.items()
        for value in values
    ),
    *((TEXT, body, 400, None) for body in (b"", b"{", b"[]", b"[" * 5000, b'{"prompt": "\xff"}', b'{"n": 1e999}')),
    (TEXT, {"prompt": "a", "n": 128, "max_tokens": 1000, "logprobs": 20}, 400, "max_tokens"),
    (TEXT, {"prompt": "a", "model": "another"}, 404, "model"),
    (TEXT, None, 405, None),
    ("/v1/models", {}, 405, None),
    ("/v1/embeddings", {}, 404, None),
    ("/config.json", None, 404, None),
]


def long_request(**fields):
    return {"prompt": "a", "max_tokens": 120_000, **endless(), **fields}


def resident_kib(server):
    return int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{server.process.pid}/status").read_text())[1])


class Refusals(ServerCase):
    def exchange(self, data):
        with socket.create_connection(("127.0.0.1", self.server.port), timeout=60) as connection:
            connection.sendall(data)
            head, body = connection.makefile("rb").read().split(b"\r\n\r\n", 1)
        self.assertIn("message", json.loads(body)["error"])
        return int(head.split()[1])

    def test_a_bad_request_gets_openais_error_and_costs_no_pass(self):
        before = self.server.health()["computed_tokens"]
        for path, body, status, field in BAD_REQUESTS:
            with self.subTest(path=path, body=str(body)[:200]):
                got, response = self.server.ask(path, body)
                self.assertEqual((got, response["error"]["param"]), (status, field))
                self.assertEqual(set(response["error"]), {"message", "type", "param", "code"})
        self.assertEqual(self.server.health()["computed_tokens"], before)

    def test_a_large_body_is_refused_however_it_is_sent(self):
        body = b'{"prompt": "a"}'.ljust(8 * 2**20 + 1)
        self.assertEqual(self.server.ask(TEXT, body)[0], 413)
        self.assertEqual(self.server.ask(TEXT, iter([body]))[0], 413)
        self.assertEqual(self.server.ask(TEXT, gzip.compress(body), headers={"Content-Encoding": "gzip"})[0], 413)
        self.assertEqual(self.exchange(b"POST /v1/completions HTTP/1.1\r\nContent-Length: 99999999999\r\n\r\n"), 413)
        self.assertEqual(self.server.ask(TEXT, iter([body[:10], body[10:20]]))[0], 200)

    def test_malformed_http_is_refused(self):
        self.assertEqual(self.exchange(b"hello\r\n\r\n"), 400)
        self.assertEqual(self.exchange(b"POST /v1/completions HTTP/1.1\r\n\r\n"), 411)
        self.assertEqual(self.exchange(b"GET /health HTTP/1.1\r\n" + b"A: b\r\n" * 20_000 + b"\r\n"), 400)

    def test_a_prompt_and_its_answer_must_fit_the_length(self):
        with Server("--max-length", "20") as server:
            self.assertEqual(server.complete([5] * 15, **endless()).usage.total_tokens, 20)
            for length, more in ((15, 6), (20, None), (21, 0)):
                with self.assertRaises(openai.BadRequestError) as refusal:
                    server.complete([5] * length, max_tokens=more)
                self.assertEqual(refusal.exception.code, "context_length_exceeded")

    def test_a_key_guards_all_but_health(self):
        for flags, environment in ((["--api-key", "sesame"], {}), ([], {"SPANTRAIN_API_KEY": "sesame"})):
            with Server(*flags, key="sesame", environment=environment) as server:
                server.complete("a")
                for wrong in ("sesam", "sesame2", "SESAME"):
                    self.assertRaises(openai.AuthenticationError, server.client.with_options(api_key=wrong).models.list)
                for headers in ({}, {"Authorization": "Bearer"}, {"Authorization": "sesame"}):
                    self.assertEqual(server.ask(TEXT, {"prompt": "a"}, headers=headers)[0], 401)
                self.assertEqual(server.health(), {"status": "ok"})
            self.assertNotIn("sesame", server.log)

    def test_a_second_server_cannot_take_the_port(self):
        self.assertIn("in use", spantrain("serve", tiny_model(), "--port", self.server.port, status=2)[1])


class Crowds(ServerCase):
    def test_a_client_that_hangs_up_stops_its_work(self):
        # Each would take many seconds, however fast the machine.
        whole, streamed = (long_request(max_tokens=10**6, stream=stream) for stream in (False, True))
        with Server("--max-length", "1M") as server:
            for request in (whole, streamed, {"prompt": [5] * 10**6}):
                before = server.health()["computed_tokens"]
                with closing(server.send(TEXT, request)):
                    wait_until(lambda before=before: server.health()["computed_tokens"] > before)
                wait_until(lambda: server.health()["requests"] == 0)
                self.assertLess(server.health()["computed_tokens"] - before, 10**6 // 2)

    def test_a_short_request_does_not_wait_for_a_long_one(self):
        with closing(self.server.send(TEXT, long_request())):
            wait_until(lambda: self.server.health()["requests"] == 1)
            self.server.complete("a")
            self.assertEqual(self.server.health()["requests"], 1)
        wait_until(lambda: self.server.health()["requests"] == 0)

    def test_a_full_queue_refuses_and_a_stopping_server_says_so(self):
        with ExitStack() as connections:
            with Server("--parallel", "1", "--queue", "2") as server:
                held = [connections.enter_context(closing(server.send(TEXT, long_request()))) for _ in range(3)]
                wait_until(lambda: server.health()["requests"] == 3)
                self.assertRaises(openai.RateLimitError, server.complete, "a")
                held.pop().close()
                wait_until(lambda: server.health()["requests"] == 2)
            self.assertEqual([connection.getresponse().status for connection in held], [503, 503])

    def test_idle_connections_are_limited(self):
        with Server("--parallel", "1", "--queue", "0") as server:
            with ExitStack() as connections:
                for _ in range(65):
                    connections.enter_context(socket.create_connection(("127.0.0.1", server.port)))
                self.assertEqual(server.ask("/health")[0], 503)
            wait_until(lambda: server.ask("/health")[0] == 200)

    def test_a_thousand_mixed_requests_leave_memory_flat(self):
        def send_mixed(server, numbers):
            for number in numbers:
                text = prose(20, number % 5) + prose(20, number)
                if number % 2:
                    path, body, status, _ = BAD_REQUESTS[number // 2 % len(BAD_REQUESTS)]
                    self.assertEqual(server.ask(path, body)[0], status)
                elif number % 20 == 0:
                    with closing(server.send(TEXT, long_request(prompt=text, stream=True))) as connection:
                        connection.getresponse().close()
                elif number % 4:
                    self.assertEqual(server.ask(TEXT, {"prompt": text, "max_tokens": 2, "logprobs": 2})[0], 200)
                else:
                    list(server.chat(text, max_tokens=2, stream=True))
            wait_until(lambda: server.health()["requests"] == 0)
            return resident_kib(server)

        with Server() as server:
            # This fills the prefix cache, and the C library's caches of threads' stacks and heaps.
            with ThreadPoolExecutor(16) as pool:
                list(pool.map(send_mixed, [server] * 16, [range(20 * i, 20 * i + 20) for i in range(16)]))
            warm = resident_kib(server)
            # A session takes about 10 KiB, so one that leaked for each good request would come to 5 MiB.
            self.assertLess(send_mixed(server, range(1000, 2000)) - warm, 3 * 1024)
            wait_until(lambda: len(list(Path(f"/proc/{server.process.pid}/fd").iterdir())) < 10)
