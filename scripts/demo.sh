#!/usr/bin/env bash
# Simulate noisy shots of a small made-up protein, solve them on two ranks, and compare with the truth.
set -euo pipefail
cd "$(dirname "$0")/.."

speden=.venv/bin/speden
shots=out/demo/shots
result=out/demo/result

echo "== 1/3  Simulating diffraction shots"
$speden simulate chain:600:1 --shots 16 --photons 1e6 --out $shots --overwrite
mapfile -t arguments < <(xargs printf '%s\n' <$shots/solve.args)

echo
echo "== 2/3  Solving them on two ranks, from no starting model"
bash scripts/launch.sh 2 $speden solve "${arguments[@]}" --out $result --overwrite

echo
echo "== 3/3  Comparing the map with the truth"
$speden compare $result/density.mrc $shots/truth.npz

echo
echo "The map is $PWD/$result/density.mrc"
echo "The report is $PWD/$result/report.html"
