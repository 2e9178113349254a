"""The only code that imports MPI: slabs, exchanges, sums and collective failure."""
