#!/usr/bin/env bash
# Make the virtual environment .venv and install the checkout in it. Needs Python 3.11 or later.
#
#     scripts/setup.sh [EXTRA...]      for example: scripts/setup.sh mpich plot
#
# PYTHON names the interpreter. A second call with nothing new to install returns at once.
set -euo pipefail
cd "$(dirname "$0")/.."

find_python() {
    for name in ${PYTHON:-python3 python3.14 python3.13 python3.12 python3.11 python}; do
        if "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$name"
            return
        fi
    done
    echo "Python 3.11 or later was not found. Install it, or name it: PYTHON=/path/to/python" >&2
    return 1
}

if ! .venv/bin/python -m pip --version &>/dev/null; then
    python=$(find_python)
    "$python" -m venv --clear .venv
fi

extras=$(IFS=, && echo "$*")
wanted="$PWD [$extras] $(cksum <pyproject.toml)"
if ! grep -qxF "$wanted" .venv/installed 2>/dev/null; then
    echo "Installing chess-cli${extras:+ with $extras} in $PWD/.venv" >&2
    .venv/bin/python -m pip install --quiet --disable-pip-version-check \
        --editable ".${extras:+[$extras]}"
    echo "$wanted" >>.venv/installed
fi
