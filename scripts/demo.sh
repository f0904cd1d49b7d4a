#!/usr/bin/env bash
# Compute the density kernel of the sample, installing what that needs first.
#
#     scripts/demo.sh [FOLDER]      K.h5 and report.json go to FOLDER, by default build/demo
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
folder=${1:-$root/build/demo}

"$root/scripts/setup.sh"
mkdir -p "$folder"
"$root/.venv/bin/chess" foe \
    --overlap "$root/sample_matrices/S.h5" --hamiltonian "$root/sample_matrices/H.h5" \
    --output "$folder/K.h5" --report "$folder/report.json"
