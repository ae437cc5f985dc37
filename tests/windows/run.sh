#!/usr/bin/env bash
# Runs pyident in a real Windows Python, under Wine: the main job, a fit on the compiled path, an
# export, and the tests of FMUs and their failures.
#
#     tests/windows/run.sh FOLDER [pytest's arguments]
#
# FOLDER gets about 2 GB, and a second run uses it again. It needs python3 with pip, micromamba, and
# Debian's wine, wine64 and gcc-mingw-w64-x86-64-win32.
set -euo pipefail
[ $# -ge 1 ] || { sed -n '2,8s/^# \?//p' "$0"; exit 2; }
for tool in wine x86_64-w64-mingw32-gcc micromamba python3; do
  command -v "$tool" > /dev/null || { echo "$tool is missing; see the top of $0"; exit 2; }
done
project=$(realpath "$(dirname "$0")/../..")
mkdir -p "$1" && cd "$1" && shift

unset PYTHONPATH CC PYIDENT_CC
export WINEPREFIX="$PWD/wine" WINEDEBUG=-all PYIDENT_PROGRESS=0 PYIDENT_CACHE="Z:$PWD/cache"
# Python's own C runtime in place of Wine's, and no installer or debugger windows.
export WINEDLLOVERRIDES="ucrtbase=n,b;mscoree,mshtml,winedbg.exe=d"
export WINEPATH="Z:$PWD/python;Z:$PWD/python/Library/bin;Z:$PWD/gcc/Library/mingw-w64/bin"
python="$PWD/python/python.exe" packages="$PWD/python/Lib/site-packages"

# Python cannot start under Wine unless its standard streams are pipes or devices.
windows() { wine "$python" "$@" < /dev/null 2>&1 | tr -d '\r'; }
conda() { micromamba create --yes --quiet --platform win-64 --channel conda-forge --prefix "$@"; }
install() {
  python3 -m pip install --quiet --disable-pip-version-check --quiet --no-warn-conflicts --no-compile \
    --upgrade --target "$packages" --platform win_amd64 --python-version 3.11 --only-binary :all: "$@"
}

rm -rf wheel out cache
python3 -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir wheel "$project"
if [ ! -e ready ]; then
  rm -rf python gcc
  { wine wineboot --init && wine winecfg -v win10; } > setup.log 2>&1
  conda "$PWD/python" python=3.11 >> setup.log
  conda "$PWD/gcc" m2w64-gcc >> setup.log
  rm -rf python/lib # Windows would take it for Lib
  x86_64-w64-mingw32-gcc -shared -o python/bcryptprimitives.dll \
    "$project/tests/windows/bcryptprimitives.c" -ladvapi32
  # pip chooses conditional dependencies for this machine, so those of Windows are named.
  install wheel/*.whl pytest hypothesis colorama tzdata
  touch ready
fi
install --no-deps wheel/*.whl

echo "== $(wine --version 2> /dev/null)"
windows -c "import platform, sys; print(platform.platform(), 'Python', sys.version.split()[0])"
echo "== The main job"
windows -m pyident run tanks --out out
echo "== A compiled fit, and its export"
windows "$project/tests/windows/fit_and_export.py"
echo "== Tests"
[ $# -ge 1 ] || set -- "$project"/tests/{fmi,cli/test_frame.py,ssp/test_systems.py}
windows -m pytest -q -p no:cacheprovider -m "not binary" "$@"
echo "== Passed"
