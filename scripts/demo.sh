#!/usr/bin/env bash
# Simulate raw hits of a small made-up protein, orient and solve them on two ranks, and compare with the truth.
set -euo pipefail
cd "$(dirname "$0")/.."

speden=.venv/bin/speden
shots=out/demo/shots
result=out/demo/result

echo "== 1/3  Simulating raw hits: stray light, some junk, and no orientations"
$speden simulate chain:300:1 --resolution 5 --shots 600 --photons 5000 --beamstop 0.8 --gap 2 \
    --fluence-spread 0.5 --background 0.2 --junk 0.1 --unoriented --out $shots --overwrite
mapfile -t arguments < <(xargs printf '%s\n' <$shots/solve.args)

echo
echo "== 2/3  Orienting and solving them on two ranks, from no starting model"
bash scripts/launch.sh 2 $speden solve "${arguments[@]}" --out $result --overwrite

echo
echo "== 3/3  Comparing the map with the truth"
$speden compare $result/density.mrc $shots/truth.npz

echo
echo "The map is $PWD/$result/density.mrc"
echo "The report is $PWD/$result/report.html"
