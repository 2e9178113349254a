#!/usr/bin/env bash
# Simulate two recorded runs of a small made-up protein, solve them on two ranks, and compare with the truth.
set -euo pipefail
cd "$(dirname "$0")/.."

speden=.venv/bin/speden
shots=out/demo/shots
result=out/demo/result

echo "== 1/3  Simulating two runs: detector units, mostly blanks, junk, stray light and a misplaced beam"
$speden simulate chain:300:1 --resolution 5 --shots 3000 --photons 5000 --beamstop 0.8 --gap 2 --oversampling 3.5 \
    --fluence-spread 0.5 --background 0.2 --junk 0.3 --unoriented \
    --runs 2 --blanks 0.7 --centre-error 1.5 --gain 130 --out $shots --overwrite

echo
echo "== 2/3  Solving them on two ranks, with nothing given but the files"
bash scripts/launch.sh 2 $speden solve $shots/run-*.cxi --out $result --overwrite

echo
echo "== 3/3  Comparing the map with the truth"
$speden compare $result/density.mrc $shots/truth.npz

echo
echo "The map is $PWD/$result/density.mrc"
echo "The report is $PWD/$result/report.html, and the hits are shown in hits.html beside it"
