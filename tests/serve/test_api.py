"""The answers of `serve`, through OpenAI's own client."""

import json
import math
import struct
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import openai
from openai.types.chat import ChatCompletion, ChatCompletionChunk

from tests.serve.case import Server, ServerCase, endless, prose, safetensors_entry, spantrain, tiny_model


def probed_logits(tokens):
    """The logits of every position but the last, from the forward pass of training."""
    with tempfile.TemporaryDirectory() as scratch:
        given, out = Path(scratch, "input.json"), Path(scratch, "probe.safetensors")
        given.write_text(json.dumps({"tokens": tokens, "loss_positions": list(range(len(tokens) - 1))}))
        spantrain("probe", tiny_model(), "--input", given, "--out", out)
        data = out.read_bytes()
    shape, place = safetensors_entry(data, "logits")
    return list(struct.iter_unpack(f"<{shape[1]}f", data[place]))


def cached(response):
    return response.usage.prompt_tokens_details.cached_tokens


class Completions(ServerCase):
    def test_lists_its_model(self):
        self.assertEqual([model.id for model in self.server.client.models.list()], ["tiny"])
        self.assertEqual(self.server.client.models.retrieve("tiny").id, "tiny")
        with self.assertRaises(openai.NotFoundError) as refusal:
            self.server.client.completions.create(model=str(tiny_model()), prompt="a")
        self.assertEqual(refusal.exception.code, "model_not_found")

    def test_gives_the_text_of_generate(self):
        flags = ["--max-new-tokens", 20, "--temperature", 0.8, "--top-p", 0.9, "--top-k", 50, "--seed", 5]
        fields = {"max_tokens": 20, "temperature": 0.8, "top_p": 0.9, "seed": 5, "extra_body": {"top_k": 50}}
        text = self.server.complete(prose(30), **fields).choices[0].text
        self.assertEqual(text + "\n", spantrain("generate", tiny_model(), "--prompt", prose(30), *flags)[0])
        answer = self.server.chat(prose(30), **fields).choices[0].message.content
        self.assertEqual(answer + "\n", spantrain("generate", tiny_model(), "--chat", "--prompt", prose(30), *flags)[0])
        self.assertNotEqual(text, answer)
        self.assertEqual(answer, self.server.complete(f"[user] {prose(30)}\n[assistant] ", **fields).choices[0].text)

    def test_counts_tokens_and_says_why_it_stopped(self):
        cut = self.server.complete([5, 6, 7], max_tokens=9, **endless())
        self.assertEqual((cut.usage.prompt_tokens, cut.usage.completion_tokens, cut.usage.total_tokens), (3, 9, 12))
        self.assertEqual(cut.choices[0].finish_reason, "length")
        ended = self.server.complete([5, 6, 7], logit_bias=dict.fromkeys(endless()["logit_bias"], 100))
        self.assertEqual((ended.choices[0].text, ended.choices[0].finish_reason), ("", "stop"))

    def test_stops_before_a_stop_text_that_spans_tokens(self):
        fields = {"max_tokens": 60, "temperature": 1, "seed": 2, **endless()}
        text = self.server.complete(prose(5), **fields).choices[0].text
        stop = text[20:30]
        choice = self.server.complete(prose(5), stop=["absent", stop], **fields).choices[0]
        self.assertEqual((choice.text, choice.finish_reason), (text[: text.index(stop)], "stop"))
        chunks = self.server.complete(prose(5), stop=stop, stream=True, **fields)
        self.assertEqual("".join(chunk.choices[0].text for chunk in chunks), choice.text)

    def test_streams_what_it_would_send_whole(self):
        fields = {"max_tokens": 40, "temperature": 1, "seed": 3, "logprobs": True, "top_logprobs": 3, **endless()}
        whole = ChatCompletion.model_validate(self.server.chat("hello", **fields).to_dict())
        stream = self.server.chat("hello", stream=True, stream_options={"include_usage": True}, **fields)
        first, *chunks, last = [ChatCompletionChunk.model_validate(chunk.to_dict()) for chunk in stream]
        self.assertEqual(first.choices[0].delta.role, "assistant")
        self.assertEqual("".join(chunk.choices[0].delta.content for chunk in chunks), whole.choices[0].message.content)
        self.assertEqual([chunk.choices[0].finish_reason for chunk in chunks], [None] * 39 + ["length"])
        self.assertEqual((last.choices, last.usage.total_tokens), ([], whole.usage.total_tokens))

        entries = whole.choices[0].logprobs.content
        spelt = bytes(byte for entry in entries for byte in entry.bytes).decode(errors="replace")
        self.assertEqual(spelt, whole.choices[0].message.content)
        for entry, chunk in zip(entries, chunks, strict=True):
            self.assertAlmostEqual(entry.logprob, chunk.choices[0].logprobs.content[0].logprob, 4)
            top = [other.logprob for other in entry.top_logprobs]
            self.assertEqual((len(top), top), (3, sorted(top, reverse=True)))

    def test_scores_prompts_as_lm_eval_asks(self):
        prompts = [[3 + 7 * i % 290 for i in range(300)], [9, 8, 7]]
        ends = dict.fromkeys(endless()["logit_bias"], 100)  # The last entry is there even if it is the end token.
        choices = self.server.complete(prompts, echo=True, logprobs=1, max_tokens=1, logit_bias=ends).choices
        for tokens, choice in zip(prompts, choices, strict=True):
            scores, tops = choice.logprobs.token_logprobs, choice.logprobs.top_logprobs
            self.assertIsNone(scores[0])
            for row, token, score, top in zip(probed_logits(tokens), tokens[1:], scores[1:-1], tops[1:-1], strict=True):
                log_sum = math.log(sum(map(math.exp, row)))
                self.assertAlmostEqual(score, row[token] - log_sum, 4)
                self.assertAlmostEqual(max(top.values()), max(row) - log_sum, 4)

    def test_echoes_a_prompt_with_the_offsets_of_its_tokens(self):
        choice = self.server.complete(prose(20), echo=True, logprobs=0, max_tokens=0).choices[0]
        self.assertEqual(choice.text, prose(20))
        for token, offset in zip(choice.logprobs.tokens, choice.logprobs.text_offset, strict=True):
            self.assertTrue(token.startswith("bytes:") or choice.text.startswith(token, offset))

    def test_gives_several_samples_of_several_prompts(self):
        fields = {"temperature": 1, **endless()}
        response = self.server.complete(["a dog", "the fox"], n=2, seed=7, **fields)
        alone = [self.server.complete(text, seed=seed, **fields) for text in ("a dog", "the fox") for seed in (7, 8)]
        self.assertEqual(
            [(c.index, c.text) for c in response.choices], [(i, r.choices[0].text) for i, r in enumerate(alone)]
        )
        self.assertEqual(response.usage.completion_tokens, 4 * 16)
        self.assertEqual(len({self.server.complete("a dog", **fields).choices[0].text for _ in range(3)}), 3)


class Reuse(ServerCase):
    def test_a_second_question_reuses_the_document(self):
        document = prose(2000, seed=1)
        self.assertEqual(cached(self.server.chat(document + " Who runs?")), 0)
        before = self.server.health()["computed_tokens"]
        second = self.server.chat(document + " Who jumps?", logprobs=True)
        self.assertGreater(cached(second), 0.98 * second.usage.prompt_tokens)
        self.assertLessEqual(
            self.server.health()["computed_tokens"] - before, second.usage.total_tokens - cached(second)
        )
        with Server("--cache-memory", "0") as other:
            fresh, again = (other.chat(document + " Who jumps?", logprobs=True) for _ in range(2))
        self.assertEqual(cached(again), 0)
        for ours, theirs in zip(second.choices[0].logprobs.content, fresh.choices[0].logprobs.content, strict=True):
            self.assertEqual(ours.bytes, theirs.bytes)
            self.assertAlmostEqual(ours.logprob, theirs.logprob, 4)

    def test_eight_clients_at_once_get_what_they_would_alone(self):
        def ask(server, client):
            prompt = prose(600, seed=2 + client % 2) + prose(5 * client, seed=client)
            response = server.complete(prompt, max_tokens=30, temperature=client % 3 / 2, seed=client, logprobs=0)
            return response.choices[0].logprobs, cached(response)

        for precision in ("fp32", "bf16"):
            with (
                self.subTest(precision),
                Server("--set", f"precision={precision}") as busy,
                ThreadPoolExecutor(8) as pool,
            ):
                together = list(pool.map(ask, [busy] * 8, range(8)))
                with Server("--set", f"precision={precision}", "--cache-memory", "0") as idle:
                    alone = [ask(idle, client)[0] for client in range(8)]
                self.assertEqual([scores.tokens for scores, _ in together], [scores.tokens for scores in alone])
                if precision == "bf16":  # Its reuse is exact.
                    self.assertEqual([scores for scores, _ in together], alone)
                # Each of the two documents was read once.
                self.assertEqual(sum(reused >= 256 for _, reused in together), 6)

    def test_stays_within_its_budget(self):
        with Server("--cache-memory", "200K") as server:
            for seed in range(12):
                server.complete(prose(200, seed))
                self.assertTrue(0 < server.health()["cached_bytes"] <= 200 * 1024)
            self.assertGreater(cached(server.complete(prose(200, 11))), 0)
            self.assertEqual(cached(server.complete(prose(200, 0))), 0)
            server.complete(prose(3000))
        self.assertIn("raise --cache-memory", server.log)
