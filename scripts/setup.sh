#!/usr/bin/env bash
# Install the project into .venv, with scikit-sparse if it can be built. A second run only checks.
#   scripts/setup.sh [--dev]    --dev adds the test and lint tools. PYTHON chooses the interpreter.
set -euo pipefail
cd "$(dirname "$0")/.."

case "${1:-}" in
    "") extras="" ;;
    --dev) extras="[dev]" ;;
    *) echo "usage: scripts/setup.sh [--dev]" >&2; exit 2 ;;
esac

say() { echo "setup: $*" >&2; }

# Fails without apt or the right to use it. sudo asks for a password only on a terminal.
apt_install() {
    local as_root=()
    command -v apt-get >/dev/null || return 1
    if [ "$(id -u)" != 0 ]; then
        command -v sudo >/dev/null || return 1
        if [ -t 0 ]; then as_root=(sudo); else as_root=(sudo -n); fi
    fi
    say "installing $* with apt"
    "${as_root[@]}" apt-get -qq update >&2 || true
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get -qq -y --no-install-recommends install "$@" >/dev/null
}

find_python() {
    local name
    for name in ${PYTHON:-python3 python3.13 python3.12 python3.11}; do
        if "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$name"
            return
        fi
    done
    return 1
}

# Debian names a Python's parts after it, as in python3.11-venv.
package_of() { "$1" -c 'import sys; print("python%d.%d" % sys.version_info[:2])'; }

make_venv() {
    local python
    find_python >/dev/null || apt_install python3 || true
    find_python >/dev/null || apt_install python3.11 || true
    python=$(find_python) || { say "Python 3.11 or later is needed; install it, or name it in PYTHON"; exit 1; }
    "$python" -c 'import ensurepip' 2>/dev/null || apt_install "$(package_of "$python")-venv" || true
    say "making .venv"
    "$python" -m venv --clear .venv
}

missing_build_tools() {
    command -v g++ >/dev/null || echo g++
    # On the reference BLAS that comes with it, CHOLMOD is four times as slow.
    [ -e /usr/include/suitesparse/cholmod.h ] || echo libsuitesparse-dev libopenblas0-pthread
    [ -e "$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h" ] ||
        echo "$(package_of .venv/bin/python)-dev"
}

has_cholmod() { .venv/bin/python -c 'import sksparse.cholmod' 2>/dev/null; }

pip() { .venv/bin/python -m pip --quiet --disable-pip-version-check "$@"; }

cholmod_requirement() {
    .venv/bin/python -c 'import sys, tomllib
print(*tomllib.load(sys.stdin.buffer)["project"]["optional-dependencies"]["cholmod"])' <pyproject.toml
}

# The build goes on in the background, beside the main install.
start_building_cholmod() {
    local missing
    missing=$(missing_build_tools)
    # shellcheck disable=SC2086  # one word for each package
    [ -z "$missing" ] || apt_install $missing || true
    say "building scikit-sparse"
    rm -rf .venv/wheels
    pip wheel --no-deps --wheel-dir .venv/wheels "$(cholmod_requirement)" >.venv/cholmod.log 2>&1 &
}

install_cholmod() {
    { wait $! && pip install .venv/wheels/*.whl >>.venv/cholmod.log 2>&1; } ||
        say "building scikit-sparse failed: see .venv/cholmod.log"
}

# All that decides what is installed. The path counts because a venv cannot be moved.
state() { { pwd -P; cat pyproject.toml scripts/setup.sh; missing_build_tools; } | cksum; }

stamp=.venv/installed${extras:+-dev}
if [ ! -x .venv/bin/python ] || [ "$(cat "$stamp" 2>/dev/null)" != "$(state)" ]; then
    .venv/bin/pip --version >/dev/null 2>&1 || make_venv
    has_cholmod || start_building_cholmod
    say "installing ooc-solver$extras"
    pip install --no-compile --editable ".$extras"
    [ -z "${!:-}" ] || install_cholmod
    # Unlike pip, this uses all cores and leaves out the libraries' tests. Some of their files never compile.
    .venv/bin/python -m compileall -qq -j 0 -x '/site-packages/.*/tests/' .venv/lib ooc_solver storage || true
    state | tee .venv/installed >"$stamp"
fi
has_cholmod || say "going on without scikit-sparse, which needs libsuitesparse-dev and a C++ compiler;" \
    "the solver will use its own factorisation"
