// A profiler for kernels. While a ProfileListener is active, each call is timed, and waited for on a GPU. A kernel's
// time includes the kernels that it calls.
#pragma once

#include <initializer_list>
#include <map>
#include <string_view>
#include <vector>

#include "kernels/view.h"

namespace spantrain::inline runtime {

// What a kernel calls in turn counts as its own.
struct KernelTotals {
  Index calls = 0;
  double seconds = 0;
  double flops = 0;  // of the products that its maths needs; 0 for a kernel that is bound by memory
  double bytes = 0;  // read and written, each operand once
  // Of its parallel loops on the CPU.
  double loop_seconds = 0;
  double task_seconds = 0;          // of all tasks, on their threads' clocks
  double longest_task_seconds = 0;  // summed over the loops

  // An upper bound on the speed-up from more cores: the total work, divided by the serial part plus the longest tasks.
  double parallelism() const;
};

using KernelProfile = std::map<std::string_view, KernelTotals>;

// Adds this thread's kernel calls to a profile while it lives.
class ProfileListener {
 public:
  explicit ProfileListener(KernelProfile& profile);
  ~ProfileListener();
  ProfileListener(const ProfileListener&) = delete;
  ProfileListener& operator=(const ProfileListener&) = delete;
};

}  // namespace spantrain::inline runtime

namespace spantrain::kernels {

bool profiling();

// These counts are attributed to the call that ends next.
void count_flops(double flops);
void count_bytes(std::initializer_list<View> operands);
void count_loop(double seconds, double task_seconds, double longest_task_seconds);
void count_call(std::string_view name, double seconds);

// The elements of an int64 view, for work that depends on them. Fetching them is not attributed to any call.
std::vector<Index> indices_for_profile(const View& view);

double wall_seconds();
double thread_seconds();

}  // namespace spantrain::kernels
