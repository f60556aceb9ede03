"""Which files are fetched, where they go, and who else can use them."""

import json
import shutil
import sys

import numpy as np
from filelock import FileLock
from safetensors.numpy import load, save

from tests.hub.case import MODEL, NAME, PROGRAM, WEIGHTS, HubCase, model_files, write_recipe
from tests.hub.server import REPOSITORY


class CacheTest(HubCase):
    def fetched(self):
        return {request.name for request in self.hub.downloads()}

    def python(self, code, **variables):
        return self.finish(self.start(sys.executable, "-c", f"import huggingface_hub as hf\n{code}", **variables))

    def test_a_command_fetches_only_what_it_needs_and_only_once(self):
        recipe = write_recipe(self.scratch, model={"from": NAME})
        self.spantrain("tokenize", recipe, "--tokenizer", NAME)
        self.assertEqual(self.fetched(), {"tokenizer.json", "tokenizer_config.json", "generation_config.json"})
        self.spantrain("plan", recipe)
        self.assertIn("config.json", self.fetched())
        self.assertNotIn(WEIGHTS, self.fetched())
        self.spantrain("export", NAME, "--out", self.scratch / "export")
        self.assertEqual(self.fetched(), set(self.files) - {"onnx/model.onnx", "pytorch_model.bin"})
        self.assertEqual(len(self.hub.downloads()), len(self.fetched()))
        for name in (WEIGHTS, "LICENSE"):
            self.assertEqual((self.scratch / "export" / name).read_bytes(), self.files[name])

    def test_shards_are_those_of_the_index_and_a_revision_may_hold_slashes(self):
        files = model_files("--set", "export.shard_size=20K") | {"consolidated.safetensors": b"not needed"}
        commit = self.hub.publish(files, "refs/pr/7")
        self.spantrain("inspect", f"{NAME}@refs/pr/7")
        shards = {name for name in self.fetched() if name.endswith(".safetensors")}
        self.assertGreater(len(shards), 1)
        self.assertNotIn("consolidated.safetensors", shards)
        self.assertEqual((self.stored / "refs/refs/pr/7").read_text(), commit)

    def test_a_model_that_we_cannot_run_is_refused_before_its_weights(self):
        self.hub.publish(self.files | {"config.json": b'{"model_type": "t5"}'})
        self.assertIn("t5", self.spantrain("inspect", NAME, status=2))
        self.assertNotIn(WEIGHTS, self.fetched())

    def test_a_peft_adapter_comes_with_its_base_or_fetches_it(self):
        module = "base_model.model.model.layers.0.mixer.q_proj"
        matrices = {
            f"{module}.lora_A.weight": np.ones((1, 16), "f4"),
            f"{module}.lora_B.weight": np.ones((16, 1), "f4"),
        }
        adapter = {
            "adapter_config.json": json.dumps({"lora_alpha": 2, "base_model_name_or_path": REPOSITORY}).encode(),
            "adapter_model.safetensors": save(matrices),
        }
        name = "backbone.layers.0.mixer.q_proj.weight"
        for revision, files in {"alone": adapter, "beside": self.files | adapter}.items():
            self.hub.publish(files, revision)
            self.spantrain("export", f"{NAME}@{revision}", "--out", self.scratch / revision)
            merged = load((self.scratch / revision / WEIGHTS).read_bytes())
            np.testing.assert_array_equal(merged[name], load(self.files[WEIGHTS])[name] + 2)

    def test_huggingface_hub_uses_our_download(self):
        self.spantrain("inspect", NAME)
        self.hub.requests.clear()
        said = self.python(
            "print(hf.scan_cache_dir().warnings)\n"
            f"print(hf.hf_hub_download('lab/tiny', '{WEIGHTS}', local_files_only=True))\n"
            "hf.snapshot_download('lab/tiny')"
        )
        self.assertIn(f"[]\n{self.stored}/snapshots/{self.commit}/{WEIGHTS}\n", said)
        self.assertEqual(self.fetched(), {"onnx/model.onnx", "pytorch_model.bin"})

    def test_we_use_the_download_of_huggingface_hub_with_or_without_its_listing(self):
        self.python("hf.snapshot_download('lab/tiny')")
        self.hub.requests.clear()
        self.spantrain("inspect", NAME, HF_HUB_OFFLINE="1")
        shutil.rmtree(self.stored / "trees", ignore_errors=True)
        self.spantrain("inspect", NAME, HF_HUB_OFFLINE="1")
        self.assertEqual(self.hub.requests, [])
        self.spantrain("inspect", NAME)
        self.assertEqual(self.fetched(), set())

    def test_we_wait_for_the_lock_of_huggingface_hub(self):
        with FileLock(self.cache / ".locks" / self.stored.name / f"{self.blob.name}.lock"):
            process = self.start(PROGRAM, "inspect", NAME)
            self.assertIn("waiting for another process", process.stdout.readline())
            self.blob.write_bytes(self.files[WEIGHTS])
        self.finish(process)
        self.assertNotIn(WEIGHTS, self.fetched())
        self.assert_whole()

    def test_processes_that_start_together_download_each_file_once(self):
        for process in [self.start(PROGRAM, "inspect", NAME) for _ in range(4)]:
            self.finish(process)
        self.assertEqual(len(self.hub.downloads()), len(self.fetched()))
        self.assert_whole()

    def test_the_ranks_of_a_job_download_each_file_once(self):
        recipe = write_recipe(self.scratch, model={"from": NAME}, stages=[{"length": 64, "steps": 1, "batch": 2}])
        launcher = "mpirun -n 2 --allow-run-as-root --oversubscribe --bind-to none --mca oob_tcp_if_include lo"
        launcher += " --mca pml ob1 --mca btl self,vader --mca btl_vader_single_copy_mechanism none"
        self.finish(self.start(*launcher.split(), PROGRAM, "train", recipe, "--out", self.scratch / "run"))
        self.assertEqual(len(self.hub.downloads()), len(self.fetched()))
        self.assert_whole()

    def test_offline_use(self):
        self.assertIn("HF_HUB_OFFLINE is set", self.spantrain("inspect", NAME, status=2, HF_HUB_OFFLINE="1"))
        self.assertEqual(self.hub.requests, [])
        self.spantrain("plan", write_recipe(self.scratch, model={"from": NAME}))
        self.assertIn(f"{WEIGHTS} of", self.spantrain("inspect", NAME, status=2, HF_HUB_OFFLINE="true"))
        self.spantrain("inspect", NAME)
        self.hub.requests.clear()
        self.spantrain("inspect", f"{NAME}@{self.commit}")
        self.assertEqual(self.hub.requests, [])
        self.hub.close()
        self.assertIn("using the cached copy", self.spantrain("inspect", NAME))

    def test_hf_hub_cache_wins_over_hf_home(self):
        self.spantrain("inspect", NAME, HF_HUB_CACHE=str(self.scratch / "other"))
        self.assertTrue((self.scratch / "other" / self.stored.name).is_dir())
        self.assertFalse(self.cache.exists())

    def test_a_run_keeps_its_commit_when_the_branch_moves_and_finds_its_base_again(self):
        run = self.scratch / "run"
        train = ("train", write_recipe(self.scratch, model={"from": NAME}, lora={"rank": 2}), "--out", run, "--resume")
        self.spantrain(*train, "--stop-after", "1")
        self.assertIn(f"{NAME}@{self.commit}", (run / "recipe.yaml").read_text())
        newer = self.hub.publish(self.files | {WEIGHTS: self.files[WEIGHTS][:-4] + bytes(4)})
        self.assertIn("model.from: was", self.spantrain(*train, "--set", f"model.from={NAME}@{newer}", status=2))
        shutil.rmtree(self.cache)
        self.assertIn("resuming after step 1", self.spantrain(*train))
        self.assertIn(f"{NAME}@{self.commit}", (run / "recipe.yaml").read_text())
        self.spantrain("generate", run, "--prompt", "one", HF_HUB_CACHE=shutil.move(self.cache, self.scratch / "moved"))

    def test_a_run_that_trains_everything_resumes_without_the_hub_or_its_cache(self):
        for keys in ({"model": {"from": NAME}}, {"model": MODEL, "tokenizer": NAME}):
            run = self.scratch / f"run-{len(keys)}"
            train = ("train", write_recipe(self.scratch, **keys), "--out", run, "--resume")
            self.spantrain(*train, "--stop-after", "1")
            self.assertIn(f"{NAME}@{self.commit}", (run / "recipe.yaml").read_text())
            shutil.rmtree(self.cache)
            self.spantrain(*train, HF_HUB_OFFLINE="1")
            self.assertEqual(json.loads(self.spantrain("inspect", run, "--json"))["step"], 2)
