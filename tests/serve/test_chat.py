"""`chat`, through a pipe and on a terminal, and the sampling flags that it shares with `generate`."""

import os
import pty
import re
import select
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

from tests.serve.case import (
    ENVIRONMENT,
    PROGRAM,
    ServerCase,
    prose,
    safetensors_entry,
    spantrain,
    tiny_model,
    wait_until,
)

SAMPLING = ("--max-new-tokens", "12", "--temperature", "1", "--seed", "4")


class Terminal:
    """A chat whose three streams are a pseudo-terminal."""

    def __init__(self, case, model, *flags):
        self.screen, theirs = pty.openpty()
        streams = {"stdin": theirs, "stdout": theirs, "stderr": theirs}
        self.process = subprocess.Popen([PROGRAM, "chat", model, *flags], env=ENVIRONMENT, **streams)
        self.shown = b""
        for cleanup in (self.process.wait, self.process.kill, lambda: os.close(self.screen), lambda: os.close(theirs)):
            case.addCleanup(cleanup)

    def expect(self, pattern):
        def appears():
            if select.select([self.screen], [], [], 0)[0]:
                self.shown += os.read(self.screen, 1 << 16)
            return re.search(pattern, self.shown)

        wait_until(appears)
        self.shown = re.split(pattern, self.shown, maxsplit=1)[-1]

    def type(self, keys):
        os.write(self.screen, keys)


class Chat(ServerCase):
    def setUp(self):
        scratch = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.document, self.session = scratch / "document.txt", scratch / "chat.session"
        self.document.write_text(prose(600) + "\n")
        self.files = ("--document", self.document, "--session", self.session)

    def chat(self, typed, *flags, status=0):
        return spantrain("chat", tiny_model(), *SAMPLING, *flags, stdin=typed, status=status)

    def served(self, *contents):
        return self.server.chat(*contents, temperature=1, seed=4).choices[0].message.content

    def test_answers_follow_the_document_and_the_conversation(self):
        opening = prose(600) + "\n\nWho runs?"
        first = self.served(opening)
        second = self.served(opening, first, "Who\njumps?")
        self.assertNotEqual(first, second)
        typed = "Who runs?\r\n\n/typo\nWho\\\njumps?\n/undo\nWho\\\njumps?\n/reset\nWho runs?\n/quit\nUnread\n"
        out, errors = self.chat(typed, "--document", self.document)
        self.assertEqual(out, f"{first}\n{second}\n{second}\n{first}\n")
        self.assertIn("unknown command /typo", errors)
        self.assertEqual(len(re.findall(r"read \d+ tokens", errors)), 1)

    def test_a_session_file_goes_on_without_reading_again(self):
        for flags in ((), ("--set", "precision=bf16")):
            self.session.unlink(missing_ok=True)
            whole = self.chat("Who runs?\nWho jumps?\n", "--document", self.document, *flags)[0]
            self.assertRegex(self.chat("", *self.files, *flags)[1], r"read \d+ tokens")
            first, errors = self.chat("Who runs?\n", *self.files, *flags)
            second, more_errors = self.chat("Who jumps?", "--session", self.session, *flags)
            self.assertEqual(first + second, whole)
            self.assertTrue(all(int(count) < 400 for count in re.findall(r"read (\d+) tokens", errors + more_errors)))

    def test_a_file_that_does_not_fit_is_refused_and_left_alone(self):
        self.chat("Who runs?\n", *self.files)
        saved = self.session.read_bytes()
        self.document.write_text("Another text.")
        for flags, cause in (
            (self.files, "not saved with the document"),
            (("--session", self.session, "--system", "Be brief."), "another system message"),
            (("--session", self.session, "--set", "attention.top_k=1"), "other settings"),
            (("--session", self.document), "not a spantrain session"),
            (("--session", self.document / "below"), "document.txt"),
        ):
            self.assertIn(cause, self.chat("Who?\n", *flags, status=2)[1])
        self.assertEqual((self.session.read_bytes(), self.document.read_text()), (saved, "Another text."))

    def test_a_terminal_shows_a_bar_and_an_interrupted_reading_is_kept(self):
        self.document.write_text(prose(300_000))
        terminal = Terminal(self, tiny_model(), *self.files)
        terminal.expect(rb"reading \[.*\] [1-9]\d* of \d+ tokens")
        terminal.process.send_signal(signal.SIGINT)
        self.assertEqual(terminal.process.wait(60), 0)
        again = Terminal(self, tiny_model(), "--session", self.session)
        again.expect(rb"loaded .*: [1-9]\d* tokens")
        again.expect(rb"reading \[.*?\] [1-9]\d* of")

    def test_ctrl_c_stops_an_answer_and_the_chat_goes_on(self):
        # With a head of zeros, every token ties, and the two that are sampled from are not the end token.
        model = shutil.copytree(tiny_model(), self.document.with_name("endless"))
        weights = bytearray((model / "model.safetensors").read_bytes())
        head = safetensors_entry(weights, "lm_head.weight")[1]
        weights[head] = bytes(len(weights[head]))
        (model / "model.safetensors").write_bytes(weights)
        terminal = Terminal(self, model, "--max-new-tokens", "1000000", "--temperature", "1", "--top-k", "2")
        terminal.expect(rb"> ")
        terminal.type(b"hello\n")
        terminal.expect(rb"(?s)hello\r\n.{20}")
        terminal.process.send_signal(signal.SIGINT)
        terminal.expect(rb"\x1b\[36m> ")
        terminal.type(b"/undo\n")
        terminal.expect(rb"forgot 1 question")
        terminal.type(b"\x04")
        self.assertEqual(terminal.process.wait(60), 0)

    def test_a_template_that_is_not_a_chat_template_writes_turns_as_training_does(self):
        out = self.chat("a dog\n", "--set", "data.template=Q: {prompt} A:")[0]
        self.assertEqual(out, spantrain("generate", tiny_model(), "--prompt", "Q: a dog A:", *SAMPLING)[0])

    def test_generate_takes_top_k_top_p_and_stop(self):
        def generate(*flags, status=0):
            return spantrain(
                "generate", tiny_model(), "--prompt", "a dog", "--max-new-tokens", 40, *flags, status=status
            )

        greedy, sampled = generate()[0], generate("--temperature", 1)[0]
        self.assertNotEqual(greedy, sampled)
        self.assertEqual(generate("--temperature", 1, "--top-k", 1)[0], greedy)
        self.assertEqual(generate("--temperature", 1, "--top-p", 0.0001)[0], greedy)
        stop = re.findall(r"[a-z]+", sampled)[-1]
        self.assertEqual(
            generate("--temperature", 1, "--stop", "absent", "--stop", stop)[0], sampled.split(stop)[0] + "\n"
        )
        self.assertIn("temperature 0", generate("--top-k", 5)[1])
        for flags in (("--top-p", 1.5), ("--top-k", -1), ("--stop", "")):
            self.assertIn(flags[0], generate(*flags, status=2)[1])
