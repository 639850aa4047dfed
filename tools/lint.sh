#!/usr/bin/env bash
# Style, types and the direction of imports. Usage: tools/lint.sh BIN, the folder of an environment's programs.
set -euo pipefail
bin=$(cd "$1" && pwd)
cd "$(dirname "$0")/.."

"$bin/ruff" check .
"$bin/ruff" format --check .
find csrc tools -name '*.cpp' -o -name '*.h' | xargs "$bin/clang-format" --dry-run --Werror

# Static tools cannot follow setuptools' mapping of kernels/ into the package, so they get the installed layout.
root=$PWD
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
cp -R greedy_ops bench examples tools setup.py "$stage"
rm -f "$stage/greedy_ops/kernels"  # the link of a GPU check that was killed
cp -R kernels "$stage/greedy_ops/kernels"
cd "$stage"
"$bin/mypy" --config-file "$root/pyproject.toml" --cache-dir "$root/.mypy_cache" --exclude '/test_' \
  greedy_ops bench examples tools setup.py
PYTHONPATH=$stage "$bin/lint-imports" --config "$root/pyproject.toml" --no-cache
