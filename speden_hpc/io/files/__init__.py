"""Files of models and results.

`pdb` and `truth` give `Atoms`; `hkl` gives and writes reflection lists; `merged_h5` and `result_cxi` hold
what a run has merged and found, and `shots_csv` what it found for each shot. `exports` and `vti` write for
other programs. `hits_h5` holds the hits, and `deposit` what `result.cxi` has beside the map.
"""
