#!/bin/sh
# Print the path of a Python that every dependency has wheels for, or nothing.
# A tested version anywhere is preferred to an untested one that comes first on the PATH.

try() {
    "$1" -c '
import ensurepip, platform, sys, sysconfig, venv
version = "%d.%d" % sys.version_info[:2]
is_intel_mac = (sys.platform, platform.machine()) == ("darwin", "x86_64")
if version == sys.argv[1] and not sysconfig.get_config_var("Py_GIL_DISABLED"):
    if not (is_intel_mac and version == "3.14"):
        print(sys.executable)
        sys.exit(0)
sys.exit(1)' "$2" 2>/dev/null && exit 0
}

pyenv_root=${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "$HOME/.pyenv")}
for version in 3.12 3.13 3.14; do
    # pyenv's shims refuse a version that is not the active one, so look in its folders.
    for path in python3 python "python$version" "$pyenv_root/versions/$version"*/bin/python; do
        try "$path" "$version"
    done
    try "$(uv python find --system "$version" 2>/dev/null)" "$version"
done
uv python install 3.12 >/dev/null 2>&1 && try "$(uv python find --system 3.12 2>/dev/null)" 3.12
exit 0
