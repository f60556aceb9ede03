// doctest counts a test that returns early as passed. One that lacks what it needs calls skip_test() first, so that it
// is named and counted at the end of the program's output, and in the file $SPANTRAIN_SKIP_LOG.
#pragma once

#include <string>

namespace spantrain::testing {

// With SPANTRAIN_NO_SKIPS set, as in CI, the test fails instead if its need `should_be_met`.
void skip_test(const std::string& need, bool should_be_met);

}  // namespace spantrain::testing
