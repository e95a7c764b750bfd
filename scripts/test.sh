#!/usr/bin/env bash
# Set up if need be, and run the tests. Arguments go to pytest; --quick runs a sample of a few minutes.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup.sh --dev
exec .venv/bin/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal "$@"
