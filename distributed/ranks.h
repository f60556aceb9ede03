// Coordinates the ranks of a job: CPU cores, logging and error handling. All of it also works with a single rank.
#pragma once

#include <exception>
#include <functional>
#include <string_view>

#include "kernels/collectives/world.h"

namespace spantrain::inline distributed {

// Whether this is rank 0, which writes messages, results and files.
inline bool is_first_rank() { return world().rank == 0; }

// Prints one line to standard error, on rank 0 only. A failed write is ignored.
void tell(std::string_view line);

// Warns if mpirun has bound this machine's ranks to half of its cores or fewer. By default, it binds each rank of a job
// with one or two ranks to a single core.
void warn_of_idle_cores();

// The functions below are collective. `work` must not call a collective.

// Calls start_ranks(), and gives each rank its GPU. Ranks that may run on the same cores divide them, unless
// OMP_NUM_THREADS is set.
void join_ranks();

// Runs `work` on every rank. If it throws on any, every rank throws the error of the lowest rank that failed.
void on_each_rank(const std::function<void()>& work);
// Runs `work` on rank 0 while the others wait. If it throws, every rank throws.
void on_first_rank_alone(const std::function<void()>& work);

// Evaluates `question` on rank 0 and gives every rank the answer, since other ranks may see rank 0's files late.
bool ask_first_rank(const std::function<bool()>& question);

// For an error that ends the program: prints it once if all ranks have failed, and returns the exit status. If only
// some have, each of those prints its rank and its error, and aborts the job.
int report_failure(const std::exception& error);

}  // namespace spantrain::inline distributed
