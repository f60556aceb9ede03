"""Reads a run with h5py and TensorBoard, and compares what they see with the run's other files.

usage: read_run.py PROGRAM
"""

import json
import logging
import struct
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray
from tensorboard.backend.event_processing import event_accumulator, plugin_event_accumulator
from tensorboard.plugins.hparams import metadata as hparams
from tensorboard.util import tensor_util

RECIPE = Path(__file__).with_name("tiny.yaml")
STEPS = 12

Series = dict[str, list[tuple[int, float]]]


def expect(condition: object, what: str) -> None:
    if not condition:
        sys.exit(f"FAILED: {what}")


def spantrain(*arguments: str | Path) -> None:
    done = subprocess.run([sys.argv[1], *arguments, "--threads=1", "--device=cpu"], capture_output=True, check=False)
    expect(done.returncode == 0, done.stderr.decode())


def logged_series(run: Path) -> Series:
    first = json.loads((run / "validations.jsonl").read_text().splitlines()[0])
    series: Series = {"validation/loss": [(first["step"], float(np.float32(first["validation_loss"])))]}
    for name, group in (("metrics.jsonl", "train"), ("evaluations.jsonl", "eval")):
        for line in map(json.loads, (run / name).read_text().splitlines()):
            for key, value in line.items():
                if key != "step" and isinstance(value, int | float):
                    tag = "validation/loss" if key == "validation_loss" else f"{group}/{key}"
                    series.setdefault(tag, []).append((line["step"], float(np.float32(value))))
    return series


def check_events(run: Path, watcher: plugin_event_accumulator.EventAccumulator, when: str) -> None:
    """`watcher` has followed the run from its start, as a TensorBoard that is left open does."""
    wanted = logged_series(run)
    fresh = event_accumulator.EventAccumulator(str(run / "tensorboard"), purge_orphaned_data=False).Reload()
    read = {tag: [(event.step, event.value) for event in fresh.Scalars(tag)] for tag in fresh.Tags()["scalars"]}
    expect(read == wanted, f"{when}, TensorBoard reads\n{read}\nand the logs hold\n{wanted}")
    watcher.Reload()
    for tag, points in wanted.items():
        seen = [(event.step, tensor_util.make_ndarray(event.tensor_proto).item()) for event in watcher.Tensors(tag)]
        expect(seen == points, f"{when}, an open TensorBoard shows {tag} as {seen}, not {points}")


def check_hyperparameters(run: Path) -> None:
    events = plugin_event_accumulator.EventAccumulator(str(run / "tensorboard")).Reload()
    content = events.PluginTagToContent(hparams.PLUGIN_NAME)[hparams.SESSION_START_INFO_TAG]
    values = hparams.parse_session_start_info_plugin_data(content).hparams
    read = {key: getattr(value, value.WhichOneof("kind")) for key, value in values.items()}
    wanted = {"precision": "bf16", "eval.depths": 2, "attention.search_exponent": 0.5, "skip_unread_rows": True}
    expect(wanted.items() <= read.items() and "stages.0.steps" in read, f"the hyperparameters are {read}")


def read_export(folder: Path) -> dict[str, NDArray[np.float32]]:
    data = (folder / "model.safetensors").read_bytes()
    start = 8 + struct.unpack_from("<Q", data)[0]
    tensors = {}
    for name, entry in json.loads(data[8:start]).items():
        if name != "__metadata__":
            begin, end = entry["data_offsets"]
            halves = entry["dtype"] == "BF16"
            bits = np.frombuffer(data[start + begin : start + end], "<u2" if halves else "<u4").astype(np.uint32)
            tensors[name] = (bits << (16 if halves else 0)).view(np.float32).reshape(entry["shape"])
    return tensors


def check_checkpoint(path: Path, export: Path, step: int) -> None:
    data = path.read_bytes()
    header = f"spantrain checkpoint\nbytes {len(data)}\ncrc32 {zlib.crc32(data[512:]):08x}\n"
    expect(data[:512] == header.encode().ljust(512, b"\0"), f"the first 512 bytes of {path}")
    wanted = read_export(export)
    with h5py.File(path) as file:
        expect(file.attrs["step"] == step, f"the step of {path}")
        expect(set(file["weights"]) == set(wanted), f"the names in {path}")
        for name, values in wanted.items():
            stored = file["weights"][name][()]
            expect(stored.dtype == np.float32 and np.array_equal(stored, values), f"{name} in {path}")
        expect("precision: bf16" in file["recipe"][()].decode(), f"the recipe in {path}")
        for text in ("config", "trainer_state", "tokenizer"):
            expect(json.loads(file[text][()]), f"{text} in {path}")
        if step > 0:
            # One step was skipped.
            expect(file["adamw/first_moment/lm_head.weight"].attrs["updates"] == step - 1, f"the updates in {path}")
            expect(file["adamw/second_moment/lm_head.weight"][()].min() > 0, f"the moments in {path}")


def main(folder: Path) -> None:
    run = folder / "run"
    train: tuple[str | Path, ...] = ("train", RECIPE, "--out", run, "--resume")
    spantrain(*train, "--stop-after=8")
    watcher = plugin_event_accumulator.EventAccumulator(str(run / "tensorboard"))
    check_events(run, watcher, "after a stop")

    # As a kill leaves a run: steps that no checkpoint holds, and half an event.
    (run / "checkpoints/step-00000008.h5").unlink()
    with next((run / "tensorboard").iterdir()).open("ab") as events:
        events.write(b"\x30\0\0")
    spantrain(*train)
    check_events(run, watcher, "after a kill")
    spantrain(*train, "--set=eval.depths=2")
    check_events(run, watcher, "after a second evaluation of the last step")
    check_hyperparameters(run)
    series = logged_series(run)
    expect([step for step, _ in series["train/loss"]] == list(range(1, STEPS + 1)), "each step is logged once")
    expect([step for step, _ in series["eval/score"]] == [4, 8, STEPS], "each evaluation is logged once")
    expect({"validation/loss", "train/skipped"} <= set(series), "the run has validations and a skipped step")

    check_checkpoint(run / "best.h5", run / "export", STEPS)
    # Weights that came as bf16.
    spantrain("export", run, "--out", folder / "bf16", "--dtype=bf16")
    tuned = folder / "tuned"
    spantrain("train", RECIPE, "--out", tuned, f"--set=model={{from: {folder / 'bf16'}}}", "--stop-after=0")
    check_checkpoint(tuned / "checkpoints/step-00000000.h5", folder / "bf16", 0)
    print(f"ok: TensorBoard reads {len(series)} series, and h5py the weights of fp32 and bf16 exports")


if __name__ == "__main__":
    logging.getLogger("tensorboard").setLevel(logging.ERROR)  # it warns of each restart
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
