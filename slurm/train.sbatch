#!/bin/bash
# Runs `spantrain train` as a Slurm job that requeues itself until the run is complete. Its arguments are those of
# `train`, without --device and --resume. Flags to sbatch override the #SBATCH lines:
#
#   sbatch --nodes=4 train.sbatch nano-extended --out /shared/runs/nano
#
#SBATCH --job-name=spantrain
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=8
#SBATCH --gpus-per-node=8
#SBATCH --cpus-per-task=8
#SBATCH --mem=0
#SBATCH --time=4:00:00
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append

most_restarts=${SPANTRAIN_MOST_RESTARTS:-50}

say() { echo "train.sbatch: $*" >&2; }

# Slurm kills the ranks as soon as this shell exits, so the shell passes the signal on and goes on waiting.
trap 'scancel --signal=TERM "$SLURM_JOB_ID"' TERM
trap 'scancel --signal=USR1 "$SLURM_JOB_ID"' USR1

# With --device cuda, a node whose GPU does not start is an error. By default it would train on its CPU.
srun --mpi=pmix --kill-on-bad-exit --cpus-per-task="$SLURM_CPUS_PER_TASK" \
  spantrain train "$@" --device cuda --resume &
launcher=$!
while kill -0 "$launcher" 2>/dev/null; do wait "$launcher"; done
wait "$launcher"
status=$?

case $status in
  0) exit 0 ;;
  # Out of memory or another failure, bad input, or a program that cannot start: a second try would end the same way.
  1 | 2 | 126 | 127)
    say "not requeueing after status $status"
    exit "$status"
    ;;
esac

# A job that was cancelled must stay so, and Slurm itself decides what becomes of one that was preempted.
state=$(squeue --noheader --jobs="$SLURM_JOB_ID" --format='%T %r')
if [[ $state != RUNNING* && $state != *TimeLimit ]]; then
  say "not requeueing, since Slurm is ending the job"
elif ((${SLURM_RESTART_COUNT:-0} >= most_restarts)); then
  say "not requeueing after $most_restarts restarts"
else
  say "requeueing after status $status"
  trap '' TERM
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
