// How the ranks of a job share a machine, a log and their failures. With one rank, all of it comes to nothing.
#pragma once

#include <exception>
#include <functional>
#include <string_view>

#include "kernels/collectives/world.h"

namespace spantrain::inline distributed {

// The one that writes messages, results and files.
inline bool is_first_rank() { return world().rank == 0; }

// One line of standard error, from the first rank alone. Failing to write it is no reason to end a run.
void tell(std::string_view line);

// mpirun binds each of one or two ranks to a single core, unless it is told otherwise.
void warn_of_idle_cores();

// The functions below are collective. `work` must not be.

// Ranks that may run on the same cores divide them, unless OMP_NUM_THREADS is set.
void share_cores();

// If `work` throws on any rank, every rank throws what the first of those did.
void on_each_rank(const std::function<void()>& work);
// Likewise, while the others wait.
void on_first_rank_alone(const std::function<void()>& work);

// What the first rank makes of `question`: others may see its files late.
bool ask_first_rank(const std::function<bool()>& question);

// For an error that ends the program: prints it once if all ranks have failed, and returns the exit status. If only
// some have, they name themselves and take the job down.
int report_failure(const std::exception& error);

}  // namespace spantrain::inline distributed
