# Sourced by the other scripts: makes .venv in the checkout, installs the package with the given extras, and
# activates it. PYTHON names the interpreter to use, which must be 3.11 or later.
setup() {
  cd "$(dirname "${BASH_SOURCE[0]}")/.."
  [ -x .venv/bin/pip ] || "${PYTHON:-python3}" -m venv .venv
  .venv/bin/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable ".${1:+[$1]}"
  export PATH="$PWD/.venv/bin:$PATH"
}
