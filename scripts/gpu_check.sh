#!/usr/bin/env bash
# Install dsbbench with no network, run `doctor` and the suite `gpu`, and leave one archive.
set -euo pipefail

usage() {
  cat >&2 <<'END'
usage: scripts/gpu_check.sh [-c] [-t SECONDS] WHEELS [OUT]

  WHEELS      a folder with the wheels that this Python lacks; see docs/running.md
  OUT         the folder that gets gpu-check.tar.gz; default: runs
  -t SECONDS  stop the suite this long after the script began; default: 560
  -c          rehearse on the CPU, with the wide plan forced

It uses the packages of $PYTHON, or else of python3, and changes none of them.
END
  exit 2
}

device=gpu limit=560
while getopts ct: flag; do
  case $flag in
    c) device=cpu ;;
    t) limit=$OPTARG ;;
    *) usage ;;
  esac
done
shift $((OPTIND - 1))
[[ $# -ge 1 && $# -le 2 && -d $1 && $limit =~ ^[1-9][0-9]*$ ]] || usage
wheels=$1 out=${2:-runs} python=${PYTHON:-python3}
checkout=$(cd "$(dirname "$0")/.." && pwd)
mkdir -p "$out"
work=$(mktemp -d)
mkdir "$work/logs"

leave_archive() {
  mkdir -p "$work/gpu"
  find "$work/logs" -type f -exec mv {} "$work/gpu" \;
  tar -czf "$out/gpu-check.tar.gz" -C "$work" gpu
  rm -rf "$work"
  echo "Wrote $out/gpu-check.tar.gz after $SECONDS s."
}
trap leave_archive EXIT
trap 'exit 130' INT
trap 'exit 143' TERM

# step NAME SECONDS COMMAND...: its output is shown and kept, even as a signal stops it.
step() {
  timeout --foreground --kill-after=20 "$2" "${@:3}" 2>&1 |
    (trap '' INT TERM && tee "$work/logs/$1.txt")
}

# The given Python may be a virtual environment itself, which --system-site-packages would miss.
"$python" -m venv --without-pip "$work/env"
packages=$("$work/env/bin/python" -c 'import site; print(site.getsitepackages()[0])')
"$python" -P - >"$packages/machine.pth" <<'END'
import sys

print(*(folder for folder in sys.path if folder.endswith("-packages")), sep="\n")
END
step install 120 "$work/env/bin/python" -P -m pip install --quiet --no-index \
  --find-links "$wheels" --editable "$checkout"

suite=gpu
if [[ $device == cpu ]]; then
  suite=$work/gpu.toml
  sed -E 's/"(smc|smc-abc|chees)"/"\1:batching=wide"/g; s/weighted=true/&,batching=wide/g' \
    "$checkout/dsbbench/suites/gpu.toml" >"$suite"
fi

export PYTHONUNBUFFERED=1
status=0
# What the doctor finds need not stop the suite, and there may be no second chance to run it.
step doctor 150 "$work/env/bin/dsbbench" doctor || status=$?
step run $((limit > SECONDS ? limit - SECONDS : 1)) \
  "$work/env/bin/dsbbench" run "$suite" --device "$device" --out "$work/gpu" || {
  ended=$?
  # The time limit gives 124. It is no fault if cells were finished by then.
  [[ $ended == 124 ]] && grep -qs ',ok,' "$work/gpu/cells.csv" || status=$ended
}
exit "$status"
