#!/usr/bin/env bash
# One study over two nodes of four GPUs:  sbatch scripts/simulate.slurm configs/dks_table5.toml results/table5
# The output folder must be on a file system that all nodes share. If the job is stopped, submit it again: it resumes,
# with any number of nodes that have the same model of card, or with any cards if the config says draws = "cpu".
# For CPUs, drop --gpus-per-task, --device and --memory, and give each core a task.
#SBATCH --job-name=torchfrontier
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-task=1
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
set -euo pipefail

source .venv/bin/activate
export OMP_NUM_THREADS="$SLURM_CPUS_PER_TASK"
srun --kill-on-bad-exit torchfrontier simulate "$1" --out "$2" --device cuda --memory 32
