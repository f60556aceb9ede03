#include "checkpoints/checkpoint.h"

#include <doctest/doctest.h>
#include <fcntl.h>
#include <hdf5.h>
#include <sys/file.h>
#include <sys/resource.h>
#include <unistd.h>

#include <csignal>

#include "checkpoints/hdf5_file.h"
#include "checkpoints/run_folder.h"
#include "checkpoints/seal.h"
#include "core/files.h"
#include "tests/checkpoints/tiny_model.h"
#include "tests/support/files.h"

namespace spantrain {
namespace {

namespace fs = std::filesystem;
using doctest::Contains;
using testing::values_by_name;

// Writes past `bytes` fail while it lives, as on a full disk.
class FileSizeLimit {
 public:
  explicit FileSizeLimit(rlim_t bytes) : handler_(std::signal(SIGXFSZ, SIG_IGN)) {
    getrlimit(RLIMIT_FSIZE, &before_);
    const rlimit limit{bytes, before_.rlim_max};
    setrlimit(RLIMIT_FSIZE, &limit);
  }
  ~FileSizeLimit() {
    setrlimit(RLIMIT_FSIZE, &before_);
    std::signal(SIGXFSZ, handler_);
  }

 private:
  void (*handler_)(int);
  rlimit before_{};
};

struct Saved {
  Saved() {
    checkpoint.model = stored_from(*model, {});
    checkpoint.model.extras.tokenizer = "{\"é\": 1}";
    const StoredTensor& weight = checkpoint.model.weights.front();
    const auto filled = [&](float value) {
      return StoredTensor{weight.name, weight.shape, DType::fp32,
                          [value, count = element_count(weight.shape)] { return std::vector<float>(count, value); }};
    };
    checkpoint.moments.push_back({filled(0.5F), filled(1e-40F), 9});
    checkpoint.stage = 2;
    checkpoint.samples = Index{1} << 40;
    checkpoint.recipe = "seed: 1\n";
    checkpoint.trainer_state = R"({"stage_step": 3})";
    save(10);
  }

  void save(Index step) {
    checkpoint.step = step;
    write_checkpoint(checkpoint_path(run.path(), step), checkpoint);
  }

  // Changes the file through HDF5, and gives it the checksum of what it has become.
  void edit(const std::function<void(hid_t)>& change) const {
    change(Hdf5Handle(H5Fopen(file.c_str(), H5F_ACC_RDWR, H5P_DEFAULT)));
    write_file(file, seal_of(file) + read_bytes(file).substr(kSealBytes));
  }

  testing::ScratchFolder run;
  fs::path file = checkpoint_path(run.path(), 10);
  std::unique_ptr<Model> model = testing::tiny_model(testing::tiny_config(AttentionKind::superlinear));
  Checkpoint checkpoint;
};

TEST_CASE_FIXTURE(Saved, "a checkpoint gives back all that went in") {
  const Checkpoint read = read_checkpoint(file);
  CHECK(file.filename() == "step-00000010.h5");
  CHECK(read.step == 10);
  CHECK(read.stage == 2);
  CHECK(read.samples == checkpoint.samples);
  CHECK(read.recipe == checkpoint.recipe);
  CHECK(read.trainer_state == checkpoint.trainer_state);
  CHECK(read.model.config == model->config());
  CHECK(read.model.extras.tokenizer == checkpoint.model.extras.tokenizer);
  CHECK(values_by_name(read.model.weights) == values_by_name(checkpoint.model.weights));
  REQUIRE(read.moments.size() == 1);
  CHECK(read.moments[0].updates == 9);
  CHECK(read.moments[0].first.values() == checkpoint.moments[0].first.values());
  CHECK(read.moments[0].second.values() == checkpoint.moments[0].second.values());
}

TEST_CASE_FIXTURE(Saved, "a model that turned dense again keeps its search queries") {
  const AttentionSettings superlinear = model->config().attention.settings;
  model->set_attention({}, 1);
  checkpoint.model = stored_from(*model, {});
  save(10);
  const StoredModel read = read_checkpoint(file).model;
  Model loaded(read.config, Device::cpu);
  load_weights(read, loaded);
  loaded.set_attention(superlinear, 99);
  CHECK(values_by_name(stored_from(loaded, {}).weights) == values_by_name(checkpoint.model.weights));
}

TEST_CASE_FIXTURE(Saved, "a flipped bit or a cut anywhere is damage") {
  const std::string whole = read_bytes(file);
  for (std::size_t at = 0; at < whole.size(); at += at < 64 ? 1 : 211) {
    CAPTURE(at);
    std::string flipped = whole;
    flipped[at] = static_cast<char>(flipped[at] ^ (1 << at % 8));
    CHECK_THROWS_AS(read_checkpoint(run.write("bad.h5", flipped)), DamagedCheckpoint);
    CHECK_THROWS_AS(read_checkpoint(run.write("bad.h5", whole.substr(0, at))), DamagedCheckpoint);
  }
  CHECK_THROWS_WITH_AS(read_checkpoint(run.write("bad.h5", whole + '\0')), Contains("bad.h5"), DamagedCheckpoint);
}

TEST_CASE_FIXTURE(Saved, "the newest whole checkpoint is found, and pruning never takes it") {
  CHECK_FALSE(read_newest_checkpoint(run / "absent"));
  for (const Index step : {20, 30, 100}) save(step);
  fs::resize_file(checkpoint_path(run.path(), 100), 2000);
  CHECK(read_newest_checkpoint(run.path()).value_or(Checkpoint{}).step == 30);

  const fs::path mine = run.write("checkpoints/step-00000001.best.h5", "mine");
  const fs::path left_behind = run.write("checkpoints/.partial-0123", "");
  prune_checkpoints(run.path(), 30, 2);
  CHECK(list_checkpoints(run.path()) == std::vector{checkpoint_path(run.path(), 20), checkpoint_path(run.path(), 30),
                                                    checkpoint_path(run.path(), 100)});
  CHECK(fs::exists(mine));
  CHECK_FALSE(fs::exists(left_behind));
}

TEST_CASE_FIXTURE(Saved, "a full disk fails cleanly wherever it strikes, and a later save works") {
  const std::string whole = read_bytes(file);
  for (std::size_t room = 0; room < whole.size(); room += whole.size() / 23) {
    CAPTURE(room);
    std::string message;
    try {
      const FileSizeLimit limit(room);
      save(10);
    } catch (const Error& error) {
      message = error.what();
    }
    CHECK(message == fmt::format("cannot write {}: File too large", file.string()));
    CHECK(std::distance(fs::directory_iterator(file.parent_path()), {}) == 1);
  }
  CHECK(read_checkpoint(file).step == 10);
  save(10);
  CHECK(read_bytes(file) == whole);
}

TEST_CASE_FIXTURE(Saved, "reading takes no lock") {
  const int holder = open(file.c_str(), O_RDONLY);
  REQUIRE(flock(holder, LOCK_EX) == 0);
  CHECK(read_checkpoint(file).step == 10);
  close(holder);
}

TEST_CASE_FIXTURE(Saved, "a link is refused") {
  fs::copy(file, run / "other.h5");
  edit([&](hid_t id) {
    H5Ldelete(id, "weights", H5P_DEFAULT);
    H5Lcreate_external((run / "other.h5").c_str(), "weights", id, "weights", H5P_DEFAULT, H5P_DEFAULT);
  });
  CHECK_THROWS_WITH_AS(read_checkpoint(file), Contains("link"), InputError);
}

TEST_CASE_FIXTURE(Saved, "a later format is refused, not skipped as damage") {
  edit([](hid_t id) {
    const Index version = kCheckpointVersion + 1;
    H5Awrite(Hdf5Handle(H5Aopen(id, "format_version", H5P_DEFAULT)), H5T_NATIVE_INT64, &version);
  });
  CHECK_THROWS_WITH_AS(read_newest_checkpoint(run.path()), Contains("newer spantrain"), InputError);
}

}  // namespace
}  // namespace spantrain
