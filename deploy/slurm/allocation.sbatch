#!/usr/bin/env bash
# One job that holds the scheduler and the workers. With covflow on the PATH:
#
#   sbatch --partition=NAME --account=NAME --nodes=4 allocation.sbatch workflow.toml
#
# Options of sbatch replace the lines below, and arguments after the workflow go to `covflow run`.
# The job goes on if a node fails. If the time runs out, submit it again: it counts only
# what is missing.

#SBATCH --job-name=covflow
#SBATCH --output=covflow-%j.log
#SBATCH --nodes=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --no-kill
#SBATCH --time=04:00:00
#SBATCH --signal=B:TERM@60

set -euo pipefail

# exec lets the signal reach covflow, which then stops cleanly a minute before the wall time.
exec covflow run "${1:?give a workflow file}" --cluster allocation "${@:2}"
