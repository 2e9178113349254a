"""The only code that imports MPI.

At start-up, `launcher` and `slurm` find out how this process was started, and `world` makes the `Team` of all
ranks. A plain command gets a team of one, with no MPI. `threads` shares out the CPUs, and `libraries` says
which MPI and FFTW are loaded.

An array is split along its first axis into `slabs`. `exchange` moves rows between ranks, and `fft` transposes
the slabs of a transform. `gather` brings them to the first rank a little at a time. `files` writes them
to one file. `groups` cuts a team into parts that work side by side.

An error on any rank ends all of them through `failure`. `signals` notes a scheduler's request to stop.
"""
