"""The three routes of the Hub that spantrain and huggingface_hub download through, on a loopback port."""

import hashlib
import json
import ssl
import threading
from collections import defaultdict
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

REPOSITORY = "lab/tiny"
PAGE = 3  # entries of a listing


@dataclass
class Reply:
    status: int = 200
    body: bytes = b""
    headers: dict[str, str] = field(default_factory=dict)
    cut_at: int | None = None  # the connection ends after this many bytes of the body,
    hold: threading.Event | None = None  # or waits there for this


@dataclass(frozen=True)
class Request:
    method: str
    name: str  # "revision", "tree", or a file's path
    headers: dict[str, str]


def git_hash(data):
    return hashlib.sha1(b"blob %d\0" % len(data) + data).hexdigest()


def blob_of(path, data):
    return hashlib.sha256(data).hexdigest() if path.endswith(".safetensors") else git_hash(data)


def entry_of(path, data):
    entry = {"type": "file", "path": path, "size": len(data), "oid": git_hash(data)}
    if path.endswith(".safetensors"):
        entry |= {"oid": git_hash(b"pointer"), "lfs": {"oid": blob_of(path, data), "size": len(data), "pointerSize": 7}}
    return entry


def refusal(status, code):
    return Reply(status, headers={"X-Error-Code": code})


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        reply = self.server.answer(self.command, self.path, dict(self.headers))
        self.send_response(reply.status)
        for name, value in ({"Content-Length": len(reply.body)} | reply.headers).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(reply.body[: reply.cut_at])
            if reply.hold and reply.hold.wait(60):
                self.wfile.write(reply.body[reply.cut_at :])

    do_HEAD = do_GET  # noqa: N815

    def log_message(self, *_):
        pass


class Hub(ThreadingHTTPServer):
    """`faults[name]` lists functions, each of which changes one reply to a request of that name."""

    def __init__(self, certificate=None):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"{'https' if certificate else 'http'}://127.0.0.1:{self.server_port}"
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate)
            self.socket = context.wrap_socket(self.socket, server_side=True)
        self.commits, self.refs, self.requests, self.faults = {}, {}, [], defaultdict(list)
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def close(self):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """Clients hang up on the faults."""

    def publish(self, files, ref="main"):
        commit = git_hash(repr(sorted(files.items())).encode())
        self.commits[commit], self.refs[ref] = files, commit
        return commit

    def downloads(self, name=None):
        wanted = [each for each in self.requests if each.method == "GET" and each.name not in ("revision", "tree")]
        return [each for each in wanted if name in (None, each.name)]

    def answer(self, method, target, headers):
        url = urlsplit(target)
        parts = [unquote(part) for part in url.path.removeprefix("/api/models").split("/")[1:]]
        route, revision, path = [*parts, "revision"][2], [*parts[3:], "main"][0], "/".join(parts[4:])
        name = path if route == "resolve" else route
        self.requests.append(Request(method, name, headers))
        commit = self.refs.get(revision, revision)
        if "/".join(parts[:2]) != REPOSITORY:
            reply = refusal(401, "RepoNotFound")
        elif commit not in self.commits:
            reply = refusal(404, "RevisionNotFound")
        elif route == "revision":
            siblings = [{"rfilename": path} for path in self.commits[commit]]
            reply = Reply(body=json.dumps({"id": REPOSITORY, "sha": commit, "siblings": siblings}).encode())
        elif route == "tree":
            reply = self.listing(commit, int(parse_qs(url.query).get("cursor", [0])[0]))
        else:
            reply = self.file(commit, path, headers)
        return self.faults[name].pop(0)(reply) if self.faults[name] else reply

    def listing(self, commit, first):
        entries = [entry_of(path, data) for path, data in self.commits[commit].items()]
        link = f'<{self.url}/api/models/{REPOSITORY}/tree/{commit}?cursor={first + PAGE}>; rel="next"'
        headers = {"Link": link} if first + PAGE < len(entries) else {}
        return Reply(200, json.dumps(entries[first : first + PAGE]).encode(), headers)

    def file(self, commit, path, request_headers):
        data = self.commits[commit].get(path)
        if data is None:
            return refusal(404, "EntryNotFound")
        headers = {"X-Repo-Commit": commit, "ETag": f'"{blob_of(path, data)}"'}
        if "Range" not in request_headers:
            return Reply(200, data, headers)
        first = int(request_headers["Range"].removeprefix("bytes=").removesuffix("-"))
        return Reply(206, data[first:], headers | {"Content-Range": f"bytes {first}-{len(data) - 1}/{len(data)}"})
