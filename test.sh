#!/usr/bin/env bash
# Installs randjax and its plugins into a virtual environment and runs every test.
# VENV names the environment (default .venv), PYTHON the interpreter that makes it.
# Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")"
venv=${VENV:-.venv}

[ -x "$venv/bin/python" ] || "${PYTHON:-python3}" -m venv "$venv"
plugins=()
for project in plugins/*/pyproject.toml; do plugins+=(--editable "$(dirname "$project")[test]"); done
"$venv/bin/python" -m pip install --quiet --editable ".[test]" "${plugins[@]}"

# What one worker has compiled, the others load. With a size limit, JAX locks the folder.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export JAX_COMPILATION_CACHE_DIR=${JAX_COMPILATION_CACHE_DIR:-$scratch}
export JAX_COMPILATION_CACHE_MAX_SIZE=4000000000 JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0.5
# Each core already has a worker, so BLAS threads would only get in their way.
OPENBLAS_NUM_THREADS=1 "$venv/bin/python" -m pytest --numprocesses auto --maxprocesses 4 \
    --dist worksteal "$@"
