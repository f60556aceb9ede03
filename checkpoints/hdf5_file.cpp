#include "checkpoints/hdf5_file.h"

#include <hdf5.h>

#include <algorithm>
#include <utility>

#include "checkpoints/stored_tensor.h"

namespace spantrain::inline checkpoints {
namespace {

constexpr const char* kEmptyMark = "empty";
constexpr std::size_t kLongestName = 4096;  // which also bounds how deep the library recurses

// The innermost cause on the library's error stack; of a failed system call, just the system's words.
std::string last_error() {
  std::string cause = "unknown HDF5 error";
  const auto keep_first = [](unsigned place, const H5E_error2_t* error, void* kept) -> herr_t {
    if (place == 0 && error->desc != nullptr) *static_cast<std::string*>(kept) = error->desc;
    return 0;
  };
  H5Ewalk2(H5E_DEFAULT, H5E_WALK_UPWARD, keep_first, &cause);
  constexpr std::string_view kLead = "error message = '";
  if (const std::size_t lead = cause.find(kLead); lead != std::string::npos) {
    cause.erase(0, lead + kLead.size());
    cause = cause.substr(0, cause.find('\''));
  }
  return cause;
}

template <class Result>
Result checked(Result result) {
  if (result < 0) throw Error("{}", last_error());
  return result;
}

// Must come before any other call. The library's exit handler crashes on a file that failed to close.
void start_library() {
  H5dont_atexit();
  H5Eset_auto2(H5E_DEFAULT, nullptr, nullptr);
  H5PLset_loading_state(0);  // no file may make it load a plugin
}

hid_t unlocked_access() {
  const hid_t access = H5Pcreate(H5P_FILE_ACCESS);
  H5Pset_file_locking(access, false, true);
  return access;
}

hid_t create_file(const std::filesystem::path& path, std::size_t reserved_bytes) {
  start_library();
  const Hdf5Handle creation(H5Pcreate(H5P_FILE_CREATE));
  checked(H5Pset_userblock(creation, reserved_bytes));
  return checked(H5Fcreate(path.c_str(), H5F_ACC_TRUNC, creation, Hdf5Handle(unlocked_access())));
}

hid_t open_file(const std::filesystem::path& path) {
  start_library();
  return checked(H5Fopen(path.c_str(), H5F_ACC_RDONLY, Hdf5Handle(unlocked_access())));
}

hid_t text_type(std::size_t size) {
  const hid_t type = H5Tcreate(H5T_STRING, size);
  H5Tset_strpad(type, H5T_STR_NULLPAD);
  H5Tset_cset(type, H5T_CSET_UTF8);
  return type;
}

void write_dataset(hid_t file, const std::string& name, hid_t type, std::span<const Index> shape, const void* data) {
  const std::vector<hsize_t> extents(shape.begin(), shape.end());
  const Hdf5Handle space(H5Screate_simple(static_cast<int>(extents.size()), extents.data(), nullptr));
  const Hdf5Handle link(H5Pcreate(H5P_LINK_CREATE));
  checked(H5Pset_create_intermediate_group(link, 1));
  const Hdf5Handle creation(H5Pcreate(H5P_DATASET_CREATE));
  checked(H5Pset_obj_track_times(creation, false));
  Hdf5Handle dataset(H5Dcreate2(file, name.c_str(), type, space, link, creation, H5P_DEFAULT));
  checked(H5Dwrite(dataset, type, H5S_ALL, H5S_ALL, H5P_DEFAULT, data));
  dataset.close();
}

void write_scalar_attribute(hid_t file, const std::string& owner, const char* name, hid_t type, const void* data) {
  const Hdf5Handle space(H5Screate(H5S_SCALAR));
  Hdf5Handle attribute(
      H5Acreate_by_name(file, owner.c_str(), name, type, space, H5P_DEFAULT, H5P_DEFAULT, H5P_DEFAULT));
  checked(H5Awrite(attribute, type, data));
  attribute.close();
}

// A dataset of fp32 or of text whose bytes all lie in its own file, as they are and in one piece. The layout comes
// first: even asking a virtual dataset for its shape opens other files.
class Dataset {
 public:
  Dataset(hid_t file, const std::string& name) : id_(H5Dopen2(file, name.c_str(), H5P_DEFAULT)) {
    const Hdf5Handle creation(H5Dget_create_plist(id_));
    ensure(H5Pget_nfilters(creation) == 0, "{} needs a filter, and filters are not run", name);
    ensure(H5Pget_layout(creation) == H5D_CONTIGUOUS && H5Pget_external_count(creation) == 0,
           "{} is not stored in one piece within the file", name);
    const Hdf5Handle space(H5Dget_space(id_));
    std::vector<hsize_t> extents(checked(H5Sget_simple_extent_ndims(space)));
    checked(H5Sget_simple_extent_dims(space, extents.data(), nullptr));
    shape_.assign(extents.begin(), extents.end());

    const Hdf5Handle type(H5Dget_type(id_));
    const auto element_bytes = static_cast<Index>(H5Tget_size(type));
    const bool is_float = H5Tget_class(type) == H5T_FLOAT && element_bytes == sizeof(float);
    const bool is_text = H5Tget_class(type) == H5T_STRING && H5Tis_variable_str(type) == 0;
    ensure(is_float || is_text, "{} is neither fp32 nor a text", name);
    bytes_ = checked_product(element_count(shape_), element_bytes);
    ensure(std::cmp_equal(bytes_, H5Dget_storage_size(id_)), "the file does not hold the {} bytes of {}, of shape {}",
           bytes_, name, format_shape(shape_));
  }

  const std::vector<Index>& shape() const { return shape_; }
  Index bytes() const { return bytes_; }
  void read(hid_t type, void* data) const { checked(H5Dread(id_, type, H5S_ALL, H5S_ALL, H5P_DEFAULT, data)); }

 private:
  Hdf5Handle id_;
  std::vector<Index> shape_;
  Index bytes_ = 0;
};

void read_scalar_attribute(hid_t file, const std::string& owner, const char* name, hid_t type, void* data) {
  const Hdf5Handle attribute(H5Aopen_by_name(file, owner.c_str(), name, H5P_DEFAULT, H5P_DEFAULT));
  ensure(H5Sget_simple_extent_npoints(Hdf5Handle(H5Aget_space(attribute))) == 1, "{} is not one value", name);
  checked(H5Aread(attribute, type, data));
}

}  // namespace

Hdf5Handle::Hdf5Handle(std::int64_t id) : id_(checked(id)) {}

Hdf5Handle::~Hdf5Handle() {
  if (id_ >= 0) H5Idec_ref(id_);
}

void Hdf5Handle::close() { checked(H5Idec_ref(std::exchange(id_, -1))); }

Hdf5Writer::Hdf5Writer(const std::filesystem::path& path, std::size_t reserved_bytes)
    : file_(create_file(path, reserved_bytes)) {}

void Hdf5Writer::write_floats(const std::string& name, std::span<const Index> shape, std::span<const float> values) {
  write_dataset(file_, name, H5T_NATIVE_FLOAT, shape, values.data());
}

void Hdf5Writer::write_text(const std::string& name, std::string_view text) {
  // HDF5 has no string of size 0. The mark tells an empty text from a lone NUL.
  const bool empty = text.empty();
  write_dataset(file_, name, Hdf5Handle(text_type(empty ? 1 : text.size())), {}, empty ? "" : text.data());
  if (empty) write_attribute(name, kEmptyMark, 1);
}

void Hdf5Writer::write_attribute(const std::string& owner, const char* name, Index value) {
  write_scalar_attribute(file_, owner, name, H5T_NATIVE_INT64, &value);
}

void Hdf5Writer::write_attribute(const std::string& owner, const char* name, std::string_view text) {
  write_scalar_attribute(file_, owner, name, Hdf5Handle(text_type(text.size())), text.data());
}

Hdf5Reader::Hdf5Reader(const std::filesystem::path& path) : file_(open_file(path)) {
  // The visit itself follows only hard links. A result above 0 ends it.
  static constexpr herr_t kIsLink = 1;
  static constexpr herr_t kIsTooLong = 2;
  const auto collect = [](hid_t /*root*/, const char* name, const H5L_info_t* link, void* names) -> herr_t {
    if (link->type != H5L_TYPE_HARD) return kIsLink;
    return static_cast<std::set<std::string>*>(names)->emplace(name).first->size() > kLongestName ? kIsTooLong : 0;
  };
  const herr_t ending = checked(H5Lvisit(file_, H5_INDEX_NAME, H5_ITER_NATIVE, collect, &names_));
  ensure(ending != kIsLink, "it holds a link, and links are not followed");
  ensure(ending != kIsTooLong, "it holds a name of more than {} bytes", kLongestName);

  // Many names may lead to the same bytes. So a small file could otherwise fill any memory.
  auto room = static_cast<Index>(std::filesystem::file_size(path));
  for (const std::string& name : names_) {
    if (H5Iget_type(Hdf5Handle(H5Oopen(file_, name.c_str(), H5P_DEFAULT))) != H5I_DATASET) continue;
    room -= Dataset(file_, name).bytes();
    ensure(room >= 0, "its datasets, up to {}, are larger than the file", name);
  }
}

std::vector<std::string> Hdf5Reader::list(const std::string& group) const {
  std::vector<std::string> result;
  for (const std::string& name : names_) {
    if (!name.starts_with(group + "/")) continue;
    const auto member = names_.lower_bound(name + "/");
    if (member == names_.end() || !member->starts_with(name + "/")) result.push_back(name.substr(group.size() + 1));
  }
  return result;
}

std::vector<Index> Hdf5Reader::shape(const std::string& name) const { return Dataset(file_, name).shape(); }

std::vector<float> Hdf5Reader::read_floats(const std::string& name) const {
  const Dataset dataset(file_, name);
  std::vector<float> values(element_count(dataset.shape()));
  dataset.read(H5T_NATIVE_FLOAT, values.data());
  return values;
}

std::string Hdf5Reader::read_text(const std::string& name) const {
  if (!names_.contains(name) || H5Aexists_by_name(file_, name.c_str(), kEmptyMark, H5P_DEFAULT) > 0) return "";
  const Dataset dataset(file_, name);
  ensure(dataset.shape().empty(), "{} is not one text", name);
  std::string text(dataset.bytes(), '\0');
  dataset.read(Hdf5Handle(text_type(text.size())), text.data());
  return text;
}

Index Hdf5Reader::number_attribute(const std::string& owner, const char* name) const {
  Index value = 0;
  read_scalar_attribute(file_, owner, name, H5T_NATIVE_INT64, &value);
  return value;
}

std::string Hdf5Reader::text_attribute(const std::string& owner, const char* name) const {
  std::string text(64, '\0');
  read_scalar_attribute(file_, owner, name, Hdf5Handle(text_type(text.size())), text.data());
  return text.substr(0, text.find('\0'));
}

}  // namespace spantrain::inline checkpoints
