#!/bin/sh
# Installs NoETL in the folder given, with the first Python 3.12 that can be found.
set -eu
folder=$1
constraints=$(dirname "$0")/constraints.txt

candidates() {
    if [ -n "${NOETL_PYTHON:-}" ]; then
        echo "$NOETL_PYTHON"
        return
    fi
    printf '%s\n' python3.12 python3 python
    pyenv_root=$(pyenv root 2> /dev/null || echo "${PYENV_ROOT:-$HOME/.pyenv}")
    printf '%s\n' "$pyenv_root"/versions/3.12*/bin/python
    uv python find --no-project 3.12 2> /dev/null || true
}

python=$(candidates | while read -r each; do
    if "$each" -c 'import sys; sys.exit(sys.version_info[:2] != (3, 12))' 2> /dev/null; then
        echo "$each"
        break
    fi
done)
if [ -z "$python" ]; then
    if [ -n "${NOETL_PYTHON:-}" ]; then
        echo "error: NoETL needs Python 3.12, and NOETL_PYTHON=$NOETL_PYTHON is not one" >&2
    else
        echo "error: NoETL needs Python 3.12, and there is none on PATH, in pyenv or in uv." >&2
        echo "Install one (uv python install 3.12), or name it: make interop NOETL_PYTHON=..." >&2
    fi
    exit 1
fi

echo "Installing NoETL in $folder with $python (1.2 GB, once)" >&2
"$python" -m venv --clear "$folder"
"$folder/bin/python" -m pip install --quiet --disable-pip-version-check --no-compile \
    -c "$constraints" noetl==4.26.0
