// The ranks of a job, and the small messages between their hosts. Without a launcher there is one rank, and MPI is
// never started.
#pragma once

#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "core/index.h"

namespace spantrain::inline runtime {

struct World {
  int rank = 0;
  int size = 1;
  int local_rank = 0;  // among the ranks of this machine
  int local_size = 1;
};

// Until start_ranks() is called, the world has one rank.
const World& world();

// The rank that mpirun or srun has given this process, or 0. It needs no start_ranks().
int launcher_rank();
// The name of this machine.
std::string host_name();

// Joins the other ranks, if mpirun or srun started this process as one of several. Refuses if it cannot: each would
// then run the whole job by itself. From here on, a watchdog ends the job if a rank is stuck or cut off.
void start_ranks();
// Waits for all ranks to get here.
void finish_ranks();
// Call once, after catching an error. Returns whether all other ranks also call it within `seconds`. If not, they may
// be blocked waiting for this rank, and the caller must use abort_ranks().
bool all_ranks_fail(double seconds);
// Prints `message` as a line of standard error, unless it is empty, and ends every rank, wherever they are.
[[noreturn]] void abort_ranks(std::string_view message, int status);

// The functions below are collective: all ranks call them in the same order, from one thread. Every rank gets the same
// bits, and a waiting rank sleeps instead of spinning.

void sum_over_ranks(std::span<double> values);
void sum_over_ranks(std::span<Index> values);
double max_over_ranks(double value);
Index min_over_ranks(Index value);
// Whether `condition` is true on any rank. It is also a barrier.
bool on_any_rank(bool condition);
// Rank 0's bytes.
std::string broadcast(std::string bytes);
// Every rank's bytes, by rank.
std::vector<std::string> gather_from_ranks(std::string_view bytes);
// On rank 0, the pieces of all ranks end to end. Nothing on the others.
std::vector<float> join_on_first_rank(std::vector<float> piece);

}  // namespace spantrain::inline runtime
