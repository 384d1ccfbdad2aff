#!/bin/sh
# Print the path of a Python 3.12 or newer that can make a virtual environment, or nothing.

try() {
    "$1" -c 'import sys, ensurepip, venv; assert sys.version_info >= (3, 12); print(sys.executable)' \
        2>/dev/null && exit 0
}

for name in python3 python python3.12 python3.13 python3.14; do
    try "$name"
done
# pyenv's shims refuse a version that is not the active one, so look in its folders.
for path in "${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "$HOME/.pyenv")}"/versions/3.*/bin/python; do
    try "$path"
done
if command -v uv >/dev/null 2>&1; then
    try "$(uv python find --system '>=3.12' 2>/dev/null)"
    uv python install 3.12 >/dev/null 2>&1 && try "$(uv python find --system 3.12 2>/dev/null)"
fi
exit 0
