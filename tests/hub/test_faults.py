"""Broken connections, wrong bytes, refusals, and a server that must not be believed."""

import json
import signal
import threading
from dataclasses import replace

from tests.hub.case import NAME, PROGRAM, WEIGHTS, HubCase, write_recipe
from tests.hub.server import REPOSITORY, Reply, entry_of, refusal

TOKEN = "hf_madeUpForThisTest"


def cut(reply):
    return replace(reply, cut_at=1000)


def flip_a_bit(reply):
    return replace(reply, body=reply.body[:-1] + bytes([reply.body[-1] ^ 1]))


def busy(status):
    return lambda _: Reply(status, headers={"Retry-After": "0"})


class FaultTest(HubCase):
    def ranges(self):
        return [request.headers.get("Range") for request in self.hub.downloads(WEIGHTS)]

    def test_a_cut_download_continues_for_as_long_as_it_makes_progress(self):
        self.hub.faults[WEIGHTS] = [cut] * 7
        self.spantrain("inspect", NAME)
        self.assertEqual(self.ranges(), [None, *(f"bytes={n}000-" for n in range(1, 8))])
        self.assert_whole()

    def test_a_silent_server_is_asked_again(self):
        self.hub.faults[WEIGHTS] = [lambda reply: replace(reply, cut_at=0, hold=threading.Event())]
        self.spantrain("inspect", NAME, HF_HUB_DOWNLOAD_TIMEOUT="1")
        self.assert_whole()

    def test_ctrl_c_ends_the_download_of_a_run_and_the_next_process_continues_it(self):
        self.hub.faults[WEIGHTS] = [lambda reply: replace(cut(reply), hold=threading.Event())]
        train = ("train", write_recipe(self.scratch, model={"from": NAME}), "--out", self.scratch / "run")
        self.addCleanup(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.default_int_handler))
        process = self.start(PROGRAM, *train)
        self.wait_until(lambda: self.partial.exists() and self.partial.stat().st_size == 1000)
        process.send_signal(signal.SIGINT)
        self.finish(process, -signal.SIGINT)
        self.spantrain(*train)
        self.assertEqual(self.ranges(), [None, "bytes=1000-"])
        self.assert_whole()

    def test_wrong_ranges_and_sizes_do_not_reach_the_cache(self):
        whole = self.files[WEIGHTS]
        self.hub.faults[WEIGHTS] = [
            cut,
            lambda _: Reply(206, whole[5:], {"Content-Range": f"bytes 5-{len(whole) - 1}/{len(whole)}"}),
            lambda _: Reply(200, whole + b"more"),
            lambda _: Reply(200, whole[:2000]),
            lambda _: Reply(200, whole),  # in answer to a request for a range
        ]
        self.spantrain("inspect", NAME)
        self.assertEqual(self.ranges(), [None, "bytes=1000-", None, None, "bytes=2000-"])
        self.assert_whole()

    def test_a_wrong_hash_gets_one_more_chance(self):
        for name in ("config.json", WEIGHTS):
            self.hub.faults[name] = [flip_a_bit] * 2
            self.assertIn(f"{name} came twice with another hash", self.spantrain("inspect", NAME, status=1))
            self.assertFalse((self.stored / "snapshots" / self.commit / name).exists())
        self.partial.write_bytes(b"left by a crash")
        self.spantrain("inspect", NAME)
        self.assert_whole()

    def test_a_cached_file_that_is_cut_short_or_gone_is_fetched_again(self):
        self.spantrain("inspect", NAME)
        for damage in (lambda: self.blob.write_bytes(b"short"), self.blob.unlink):
            damage()
            self.spantrain("inspect", NAME)
            self.assert_whole()

    def test_a_busy_server_is_asked_again_but_not_for_ever(self):
        self.hub.faults |= {"revision": [busy(429)], "tree": [busy(500)], WEIGHTS: [busy(503)] * 7}
        self.assertIn("status 503. Run the command again", self.spantrain("inspect", NAME, status=1))
        self.spantrain("inspect", NAME)
        self.assert_whole()

    def test_refusals_say_what_to_do(self):
        self.assertIn("no such model, or it is private", self.spantrain("inspect", "hf://lab/other", status=2))
        self.assertIn("no branch, tag or commit 'v9'", self.spantrain("inspect", f"{NAME}@v9", status=2))
        self.hub.faults["config.json"] = [lambda _: refusal(401, "GatedRepo")]
        self.assertIn("gated. Accept its terms", self.spantrain("inspect", NAME, status=2))
        self.hub.faults["revision"] = [lambda _: Reply(401, headers={"X-Error-Message": "Invalid credentials"})]
        self.assertIn("does not accept your token", self.spantrain("inspect", NAME, status=2, HF_TOKEN=TOKEN))
        self.hub.faults["revision"] = [lambda _: Reply(200, b"<html>Log in to this network</html>")]
        self.assertIn("check HF_ENDPOINT", self.spantrain("inspect", NAME, status=1))
        self.assertEqual(list(self.stored.glob("*/*")), [])
        self.hub.publish({name: data for name, data in self.files.items() if name != WEIGHTS})
        self.assertIn(f"neither {WEIGHTS}", self.spantrain("inspect", NAME, status=2))

    def test_malformed_names_reach_no_server(self):
        for name in ("tiny", "lab/tiny/more", "../tiny", "lab/tiny@", "lab/tiny@../../x", "lab/a--b", "lab/a?b"):
            self.assertIn("write hf://OWNER/NAME", self.spantrain("inspect", f"hf://{name}", status=2))
        said = self.spantrain("plan", write_recipe(self.scratch, model={"from": "hf://tiny"}), status=2)
        self.assertIn("recipe.yaml:1", said)
        self.assertEqual(self.hub.requests, [])

    def test_the_token_goes_to_the_hub_alone_and_is_kept_nowhere(self):
        storage = self.new_server()
        storage.publish(self.files)
        storage.faults[WEIGHTS] = [cut]
        for name, server in ((WEIGHTS, storage), ("config.json", self.hub)):
            moved = Reply(302, b"Moved", {"Location": f"{server.url}/{REPOSITORY}/resolve/main/{name}?signature=abc"})
            self.hub.faults[name] = [lambda _, moved=moved: moved] * 2
        recipe = write_recipe(self.scratch, model={"from": NAME})
        said = self.spantrain("train", recipe, "--out", self.scratch / "run", HF_TOKEN=TOKEN)
        self.assert_whole()
        self.assertEqual({each.headers.get("Authorization") for each in self.hub.requests}, {f"Bearer {TOKEN}"})
        self.assertEqual([each.headers.get("Authorization") for each in storage.requests], [None, None])
        said += self.spantrain("inspect", NAME, status=2, HF_TOKEN=f"{TOKEN}\r\nX-Other: 1")
        self.assertNotRegex(said, f"{TOKEN}|signature")
        for file in filter(lambda path: path.is_file(), self.scratch.rglob("*")):
            self.assertNotIn(TOKEN.encode(), file.read_bytes(), file)

    def test_the_token_of_a_login_is_used(self):
        self.cache.mkdir(parents=True)
        (self.cache.parent / "token").write_text(f"{TOKEN}\n")
        self.spantrain("inspect", NAME)
        self.assertEqual(self.hub.requests[0].headers["Authorization"], f"Bearer {TOKEN}")

    def test_a_redirect_leads_to_no_local_file_and_not_in_circles(self):
        (self.scratch / "local.json").write_bytes(self.files["config.json"])
        self.hub.faults["config.json"] = [lambda _: Reply(302, b"", {"Location": f"file://{self.scratch}/local.json"})]
        self.assertIn("not a safe one", self.spantrain("inspect", NAME, status=1))
        self.hub.faults["config.json"] = [lambda _: Reply(302, b"", {"Location": "config.json"})] * 20
        self.assertIn("redirected more than", self.spantrain("inspect", NAME, status=1))

    def test_a_certificate_is_checked_and_https_is_never_left(self):
        pem = str(self.scratch / "server.pem")
        request = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
        self.finish(self.start(*request.split(), "-keyout", pem, "-out", pem))
        secure = self.new_server(pem)
        secure.publish(self.files)
        self.environment["HF_ENDPOINT"] = secure.url
        self.assertIn("set SSL_CERT_FILE", self.spantrain("inspect", NAME, status=1))
        self.assertEqual(secure.requests, [])
        plain = f"{self.hub.url}/{REPOSITORY}/resolve/main/{WEIGHTS}"
        secure.faults[WEIGHTS] = [lambda _: Reply(302, b"", {"Location": plain})]
        self.assertIn("not a safe one", self.spantrain("inspect", NAME, status=1, SSL_CERT_FILE=pem))
        self.assertEqual(self.hub.requests, [])
        self.spantrain("inspect", NAME, CURL_CA_BUNDLE=pem)
        self.assert_whole()

    def test_the_masked_hashes_of_a_gated_model_are_not_kept(self):
        entries = [entry_of(*file) for file in self.files.items() if file[0] != WEIGHTS]
        masked = json.dumps([*entries, entry_of(WEIGHTS, self.files[WEIGHTS]) | {"lfs": {"oid": "*" * 64}}]).encode()
        self.hub.faults["tree"] = [lambda _: Reply(200, masked)] * 2
        self.assertIn("If the model is gated", self.spantrain("inspect", NAME, status=2))
        self.spantrain("inspect", NAME)
        self.assert_whole()

    def test_no_name_from_the_server_leaves_the_cache(self):
        escape = "../../../../../escaped"
        for shard in (escape, f"{self.scratch}/escaped"):
            index = json.dumps({"weight_map": {"lm_head.weight": shard}}).encode()
            files = {name: data for name, data in self.files.items() if name != WEIGHTS}
            self.hub.publish(files | {f"{WEIGHTS}.index.json": index, shard: b"x", f"{escape}.py": b"x"})
            self.assertIn("outside the model", self.spantrain("inspect", NAME, status=2))
        self.hub.publish(self.files | {f"{escape}.py": b"x"})
        self.spantrain("inspect", NAME)
        self.assertFalse((self.stored / "trees").exists())

        self.hub.publish({"config.json": b"{}"}, "bad")
        listing = json.dumps([entry_of("config.json", b"{}") | {"oid": escape}]).encode()
        self.hub.faults["tree"] = [lambda _: Reply(200, listing)]
        self.assertIn("no valid hash", self.spantrain("inspect", f"{NAME}@bad", status=2))
        self.hub.faults["revision"] = [lambda _: Reply(200, json.dumps({"sha": escape}).encode())]
        self.spantrain("inspect", f"{NAME}@bad", status=1)
        self.assertEqual(list(self.scratch.rglob("escaped*")), [])
