"""Files of models and results, each read or written whole.

`pdb` and `truth` give `Atoms`; `hkl` gives and writes reflection lists; `merged_h5` and `result_cxi` hold
what a run has merged and found. They build on `containers`, and know nothing of frames.
"""
