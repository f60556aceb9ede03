#include "data/files/decompress.h"

#define ZLIB_CONST
#include <zlib.h>
#include <zstd.h>

#include <algorithm>
#include <memory>
#include <string>

#include "core/error.h"

namespace spantrain::inline data {
namespace {

constexpr std::string_view kGzipSignature = "\x1F\x8B\x08";
constexpr std::string_view kZstdSignature = "\x28\xB5\x2F\xFD";
constexpr std::string_view kZstdSkippableSignature = "\x50\x2A\x4D\x18";  // with which pzstd starts
constexpr std::size_t kUnpackedPiece = 1 << 16;

using TakePiece = std::function<void(std::string_view)>;

void decompress_gzip(std::string_view bytes, const TakePiece& take) {
  z_stream stream{};
  ensure(inflateInit2(&stream, MAX_WBITS + 16) == Z_OK, "zlib cannot start");
  const std::unique_ptr<z_stream, int (*)(z_stream*)> closer(&stream, &inflateEnd);
  std::string piece(kUnpackedPiece, '\0');
  for (int status = Z_OK; status != Z_STREAM_END || !bytes.empty();) {
    if (status == Z_STREAM_END) inflateReset(&stream);
    const auto offered = static_cast<uInt>(std::min(bytes.size(), kUnpackedPiece));
    stream.next_in = reinterpret_cast<const Bytef*>(bytes.data());
    stream.avail_in = offered;
    stream.next_out = reinterpret_cast<Bytef*>(piece.data());
    stream.avail_out = kUnpackedPiece;
    status = inflate(&stream, Z_NO_FLUSH);
    require(status == Z_OK || status == Z_STREAM_END,
            "the gzip data is damaged or cut short; copy or download it again");
    bytes.remove_prefix(offered - stream.avail_in);
    take({piece.data(), kUnpackedPiece - stream.avail_out});
  }
}

void decompress_zstd(std::string_view bytes, const TakePiece& take) {
  constexpr int kLargestWindowLog = 31;  // as `zstd --long=31` writes
  const std::unique_ptr<ZSTD_DCtx, std::size_t (*)(ZSTD_DCtx*)> context(ZSTD_createDCtx(), &ZSTD_freeDCtx);
  ZSTD_DCtx_setParameter(context.get(), ZSTD_d_windowLogMax, kLargestWindowLog);
  std::string piece(kUnpackedPiece, '\0');
  ZSTD_inBuffer in{bytes.data(), bytes.size(), 0};
  for (std::size_t wanted = 1; wanted != 0 || in.pos < in.size;) {
    ZSTD_outBuffer out{piece.data(), piece.size(), 0};
    wanted = ZSTD_decompressStream(context.get(), &out, &in);
    const bool is_stuck = wanted != 0 && in.pos == in.size && out.pos == 0;
    require(ZSTD_isError(wanted) == 0 && !is_stuck, "the zstd data is damaged or cut short; copy or download it again");
    take({piece.data(), out.pos});
  }
}

}  // namespace

bool is_compressed(std::string_view bytes) {
  return bytes.starts_with(kGzipSignature) || bytes.starts_with(kZstdSignature) ||
         bytes.starts_with(kZstdSkippableSignature);
}

void decompress(std::string_view bytes, const TakePiece& take) {
  if (bytes.starts_with(kGzipSignature)) return decompress_gzip(bytes, take);
  decompress_zstd(bytes, take);
}

}  // namespace spantrain::inline data
