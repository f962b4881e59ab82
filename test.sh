#!/usr/bin/env bash
# Installs randjax and its plugins into a virtual environment and runs every test.
# With --quick first, it runs only those in tests/quick.txt. Other arguments go to pytest.
# VENV names the environment (default .venv), PYTHON the interpreter that makes it.
set -euo pipefail
cd "$(dirname "$0")"
export VENV=${VENV:-.venv}
.ci/install
if [ "${1:-}" = --quick ]; then set -- @tests/quick.txt "${@:2}"; fi

# Many tests start a process, which would compile the source anew where Python may write no bytecode.
"$VENV/bin/python" -m compileall -q randjax plugins/*/src

# What one worker has compiled, the others load. With a size limit, JAX locks the folder.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export JAX_COMPILATION_CACHE_DIR=${JAX_COMPILATION_CACHE_DIR:-$scratch}
export JAX_COMPILATION_CACHE_MAX_SIZE=4000000000 JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0.5
# Each core already has a worker, so BLAS threads would only get in their way. With worksteal, a
# worker takes a long stretch of neighbouring tests, which share their programs.
OPENBLAS_NUM_THREADS=1 "$VENV/bin/python" -m pytest --numprocesses auto --maxprocesses 4 \
    --dist worksteal "$@"
