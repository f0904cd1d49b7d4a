#!/bin/bash
# The density kernel of S.h5 and H.h5 in the current folder, as a Slurm job:
#
#     sbatch --nodes=4 --ntasks=8 --cpus-per-task=32 --time=2:00:00 foe.sbatch [MORE OPTIONS]
#
# Submit it from a shell in which `chess` runs. If the job is killed, submit it again to resume.
#SBATCH --job-name=chess-foe
#SBATCH --ntasks=2
#SBATCH --cpus-per-task=1
#SBATCH --time=00:30:00
#SBATCH --output=chess-%j.log
set -euo pipefail

# pmi2 suits MPICH and Intel MPI. For Open MPI, submit with SLURM_MPI_TYPE=pmix.
# Some versions of Slurm do not hand --cpus-per-task on from sbatch to srun.
launch=(srun --mpi="${SLURM_MPI_TYPE:-pmi2}" --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}"
        --kill-on-bad-exit)

"${launch[@]}" chess doctor
"${launch[@]}" chess foe --overlap S.h5 --hamiltonian H.h5 --checkpoint checkpoint "$@"
