#!/usr/bin/env bash
# Bring .venv up to date, building it if need be. `setup.sh bench` adds the benchmark's peers.
# PYTHON names the interpreter to build it from.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/system.sh

extras=dev${1:+,$1}
stamp=.venv/.ready-$extras
wanted=$(pwd -P && cat pyproject.toml requirements.lock | cksum)
python=.venv/bin/python

if [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ] && is_recent $python; then
    exit 0
fi

[ "$(uname -sm)" = "Linux x86_64" ] ||
    fail "the DOLFINx wheel is for Linux on x86_64 only. Use conda-forge here: see docs/install.md."

# Its scripts name their interpreter by its full path, so a .venv that was moved is of no use.
is_usable() {
    is_recent $python && grep -qsF -e "$PWD/.venv/" -e "$(pwd -P)/.venv/" .venv/bin/pip
}

if [ ! -e .venv/.unfinished ] && is_usable; then
    prepare_system $python
elif [ -e .venv/pyvenv.cfg ] && [ ! -e .venv/.unfinished ] && ! compgen -G '.venv/.ready-*' >/dev/null; then
    fail ".venv was not made by this script, and has no working Python 3.12 with pip. Remove it and try again."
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
