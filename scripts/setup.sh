#!/usr/bin/env bash
# Bring .venv up to date, building it if need be. `setup.sh bench` adds the benchmark's peers.
# PYTHON names the interpreter to build it from.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/system.sh

extras=gis,dev${1:+,$1}
stamp=.venv/.ready-$extras
wanted=$(pwd -P && cat pyproject.toml requirements.lock | cksum)
python=.venv/bin/python

if [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ] && is_recent $python; then
    exit 0
fi

[ "$(uname -sm)" = "Linux x86_64" ] ||
    fail "the DOLFINx wheel is for Linux on x86_64 only. Use conda-forge here: see docs/install.md."

# An existing .venv is kept, unless its build was cut short or it no longer runs (as after a move).
if [ ! -e .venv/.unfinished ] && is_recent $python && .venv/bin/pip --version 2>/dev/null |
    grep -qF -e "$PWD/.venv/" -e "$(pwd -P)/.venv/"; then
    prepare_system $python
else
    base=$(find_python) || fail "no Python 3.12 or later was found${PYTHON:+ at $PYTHON}." \
        "Install one (pyenv install 3.12, or your system's python3.12), or name it: make PYTHON=/path/to/python"
    # Through any links, so that it is not the interpreter of the .venv about to be removed.
    base=$(readlink -f "$base")
    prepare_system "$base"
    echo "setup: building .venv with $base"
    rm -rf .venv
    mkdir .venv
    touch .venv/.unfinished
    "$base" -m venv .venv
fi

echo "setup: installing the locked packages; the first time, this takes a few minutes"
install=($python -m pip install --quiet --disable-pip-version-check --constraint requirements.lock)
"${install[@]}" setuptools
"${install[@]}" --no-build-isolation --editable ".[$extras]"
$python -c 'import gmsh, fem_on.runtime.stack' ||
    fail "the packages are installed but do not load. Mend the cause above, or remove .venv and try again."

rm -f .venv/.unfinished
echo "$wanted" >"$stamp"
echo "setup: done; the command is .venv/bin/fem-on"
