#include "checkpoints/checkpoint.h"

#include <doctest/doctest.h>
#include <fcntl.h>
#include <hdf5.h>
#include <sys/file.h>
#include <unistd.h>

#include "checkpoints/checksum.h"
#include "checkpoints/hdf5_file.h"
#include "checkpoints/run_folder.h"
#include "core/files.h"
#include "tests/checkpoints/tiny_model.h"
#include "tests/support/files.h"
#include "tests/support/hardship.h"

namespace spantrain {
namespace {

namespace fs = std::filesystem;
using doctest::Contains;
using testing::FileSizeLimit;
using testing::values_by_name;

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
    write_file(file, checksum_header_of(file) + read_bytes(file).substr(kChecksumHeaderBytes));
  }

  // Puts another dataset in the place of the head's weights, [24, 16]. `prepare` gets its properties and its space.
  void replace_head(const std::vector<hsize_t>& shape, const std::function<void(hid_t, hid_t)>& prepare,
                    hid_t type = H5T_NATIVE_FLOAT) const {
    edit([&](hid_t id) {
      const Hdf5Handle space(H5Screate_simple(static_cast<int>(shape.size()), shape.data(), nullptr));
      const Hdf5Handle creation(H5Pcreate(H5P_DATASET_CREATE));
      prepare(creation, space);
      H5Ldelete(id, "weights/lm_head.weight", H5P_DEFAULT);
      Hdf5Handle(H5Dcreate2(id, "weights/lm_head.weight", type, space, H5P_DEFAULT, creation, H5P_DEFAULT)).close();
    });
  }

  void check_refused(const char* cause) const {
    CHECK_THROWS_WITH_AS(read_checkpoint(file), Contains(cause), InputError);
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

TEST_CASE_FIXTURE(Saved, "nothing in a checkpoint leads out of it, or runs a filter") {
  const fs::path other = run / "other.h5";
  fs::copy(file, other);
  const std::vector<hsize_t> shape = {24, 16};
  SUBCASE("an external link") {
    edit([&](hid_t id) {
      H5Ldelete(id, "weights", H5P_DEFAULT);
      H5Lcreate_external(other.c_str(), "weights", id, "weights", H5P_DEFAULT, H5P_DEFAULT);
    });
    check_refused("links are not followed");
  }
  SUBCASE("a soft link") {
    edit([](hid_t id) { H5Lcreate_soft("/recipe", id, "weights/soft", H5P_DEFAULT, H5P_DEFAULT); });
    check_refused("links are not followed");
  }
  SUBCASE("external storage") {
    replace_head(shape, [&](hid_t creation, hid_t) { H5Pset_external(creation, other.c_str(), 0, H5F_UNLIMITED); });
    check_refused("within the file");
  }
  SUBCASE("a virtual dataset") {
    replace_head(shape, [&](hid_t creation, hid_t space) {
      H5Pset_virtual(creation, space, other.c_str(), "weights/lm_head.weight", space);
    });
    check_refused("within the file");
  }
  SUBCASE("a plugin's filter") {
    replace_head(shape, [&](hid_t creation, hid_t) {
      H5Pset_chunk(creation, 2, shape.data());
      H5Pset_filter(creation, 32015, H5Z_FLAG_OPTIONAL, 0, nullptr);
    });
    check_refused("filters are not run");
    unsigned plugins = 1;
    H5PLget_loading_state(&plugins);
    CHECK(plugins == 0);
  }
}

TEST_CASE_FIXTURE(Saved, "absurd shapes, types, names and counters end in a message") {
  const auto unwritten = [](hid_t /*creation*/, hid_t /*space*/) {};
  SUBCASE("a terabyte that is not there") {
    replace_head({1 << 19, 1 << 19}, unwritten);
    check_refused("does not hold the 1099511627776 bytes");
  }
  SUBCASE("a size that overflows") {
    replace_head({1 << 30, 1 << 30}, unwritten);
    check_refused("out of range");
  }
  SUBCASE("another type") {
    replace_head({24, 16}, unwritten, H5T_NATIVE_INT8);
    check_refused("neither fp32 nor a text");
  }
  SUBCASE("one tensor under many names") {
    edit([](hid_t id) {
      for (int copy = 0; copy < 200; ++copy) {
        H5Lcreate_hard(id, "weights/lm_head.weight", id, std::to_string(copy).c_str(), H5P_DEFAULT, H5P_DEFAULT);
      }
    });
    check_refused("larger than the file");
  }
  SUBCASE("groups within groups") {
    std::string name = "deep";
    for (int level = 0; level < 2100; ++level) name += "/d";
    checkpoint.model.extras.files[name] = "";
    save(10);
    check_refused("a name of more than");
  }
  SUBCASE("a config of 268 million experts") {
    checkpoint.model.config.layers = layers_of_pattern(std::string(4096, 'E'));
    checkpoint.model.config.moe.experts = 65536;
    save(10);
    check_refused("experts in all");
  }
  SUBCASE("a negative count of updates") {
    checkpoint.moments[0].updates = -1;
    save(10);
    check_refused("'updates' is out of range");
  }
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
