#!/usr/bin/env bash
# Install the package and run the tests. Arguments go to pytest: "-m slow" runs the long checks instead.
set -euo pipefail
source "$(dirname "$0")/setup.sh"
setup dev

python -m pytest --quiet --numprocesses auto --maxprocesses 8 "$@"
