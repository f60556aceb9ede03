#include "trainer/commands/commands.h"
#include "trainer/open_model.h"

namespace spantrain {

void run_export(const ExportOptions& options) {
  const std::optional<DType> dtype = float_type_named(options.dtype);
  require(dtype || options.dtype.empty(), "--dtype is '{}', and must be fp32, bf16 or fp16", options.dtype);
  const OpenedModel opened = open_model(options.model, choose_device(options.engine.device), options.engine.sets);
  export_model(options.out, stored_from(*opened.model, opened.extras), opened.settings.data, dtype);
  fmt::print("{}\n", options.out.string());
}

}  // namespace spantrain
