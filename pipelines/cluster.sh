#!/bin/sh
#SBATCH --job-name=rnsgp
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=24:00:00
#SBATCH --requeue
#
# Run a study from a small, long job, which submits the workers' jobs itself, and end with the report:
#
#     sbatch pipelines/cluster.sh pipelines/cluster.yaml /shared/study.zarr
#
# Activate the environment that has rnsgp-pipe[jobqueue] first. If the job is cut short, submit it again.
catalog=${1:?usage: cluster.sh CATALOG STORE}
store=${2:?usage: cluster.sh CATALOG STORE}

rnsgp run "$catalog" -o "$store"
status=$?
# With status 1 some recordings failed, and the report says which.
if [ "$status" -le 1 ]; then
    rnsgp report "$store" || exit
fi
exit "$status"
