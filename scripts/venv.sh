#!/bin/sh
# Create .venv with Python 3.11 or newer, unless it exists. PYTHON names another interpreter to use.
set -eu
cd "$(dirname "$0")/.."

if .venv/bin/python -c 'import pip' 2>/dev/null; then
    exit 0
fi
for python in ${PYTHON:-python3 python3.11 python3.12 python3.13 python3.14 python}; do
    if "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
        echo "Creating .venv with $("$python" --version)"
        "$python" -m venv --clear .venv && exit 0
        echo "Could not create .venv. On Debian or Ubuntu: sudo apt-get install python3-venv" >&2
        exit 1
    fi
done
echo "Python 3.11 or newer was not found. Install it, or name it: make PYTHON=/path/to/python3.11 ..." >&2
exit 1
