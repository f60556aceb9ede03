#include "tests/support/skip.h"

#include <doctest/doctest.h>

#include <cstdio>
#include <cstdlib>
#include <fstream>
#include <map>

namespace spantrain::testing {
namespace {

class SkipListener : public doctest::IReporter {
 public:
  explicit SkipListener(const doctest::ContextOptions& /*options*/) {}

  static void note(const std::string& need) { skipped_[running_] = need; }

  void test_case_start(const doctest::TestCaseData& test) override { running_ = test.m_name; }
  void test_run_end(const doctest::TestRunStats& /*stats*/) override {
    if (skipped_.empty()) return;
    std::string lines;
    for (const auto& [test, need] : skipped_) lines += "skipped: " + test + " (needs " + need + ")\n";
    std::printf("%s%zu of the test cases below that passed were skipped, in whole or in part\n", lines.c_str(),
                skipped_.size());
    if (const char* log = std::getenv("SPANTRAIN_SKIP_LOG")) std::ofstream(log, std::ios::app) << lines;
  }

  void report_query(const doctest::QueryData& /*query*/) override {}
  void test_run_start() override {}
  void test_case_reenter(const doctest::TestCaseData& /*test*/) override {}
  void test_case_end(const doctest::CurrentTestCaseStats& /*stats*/) override {}
  void test_case_exception(const doctest::TestCaseException& /*exception*/) override {}
  void subcase_start(const doctest::SubcaseSignature& /*subcase*/) override {}
  void subcase_end() override {}
  void log_assert(const doctest::AssertData& /*assertion*/) override {}
  void log_message(const doctest::MessageData& /*message*/) override {}
  void test_case_skipped(const doctest::TestCaseData& /*test*/) override {}

 private:
  static inline std::string running_;
  static inline std::map<std::string, std::string> skipped_;  // by test, what it needs
};

REGISTER_LISTENER("skips", 1, SkipListener);

}  // namespace

void skip_test(const std::string& need, bool should_be_met) {
  if (should_be_met && std::getenv("SPANTRAIN_NO_SKIPS") != nullptr) {
    FAIL_CHECK("SPANTRAIN_NO_SKIPS is set, and this test needs " << need);
  } else {
    SkipListener::note(need);
  }
}

}  // namespace spantrain::testing
