#!/bin/sh
#SBATCH --job-name=rnsgp
#SBATCH --cpus-per-task=2
#SBATCH --mem=3G
#SBATCH --time=04:00:00
#
# Run a study as a SLURM job array, whose tasks each do a share of the recordings:
#
#     sbatch --array=1-200 pipelines/array.sh 200 restore /shared/recordings -o /shared/results
#
# The first argument is the number of shards, and the rest is a call of `rnsgp run` or `rnsgp restore`. The number is
# given twice so that some shards can be repeated, as with `--array=7,31`; `rnsgp status` lists the unfinished ones.
# Activate the environment that has rnsgp-pipe first.
shards=${1:?usage: sbatch --array=1-N array.sh N run|restore SOURCE... -o OUTPUT [options]}
shift

exec rnsgp "$@" --shard "${SLURM_ARRAY_TASK_ID:?submit this with sbatch --array}/$shards" \
    --threads "${SLURM_CPUS_PER_TASK:-1}"
