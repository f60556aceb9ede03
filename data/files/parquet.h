// Parquet tables as Arrow, and so Hugging Face's data sets, write them.
#pragma once

#include <string_view>

#include "data/files/tables.h"

namespace spantrain::inline data {

// Columns may be nested lists, structs and maps. Damage, or an encoding that we lack, is an InputError.
void for_each_parquet_row(std::string_view file, const TakeRow& take);

}  // namespace spantrain::inline data
