# SPEDEN's libraries from conda-forge, with MPICH and its parallel HDF5. Nothing is compiled. In a clone:
#
#     conda env create --file configs/environment.yml
#     conda activate speden
#     pip install .
#
# pip adds the remaining dependencies, none of which uses MPI.
name: speden
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - pip
  - mpich
  - mpi4py>=4.1
  - mpi4py-fft>=2.0.6
  - h5py>=3.11
  - h5py=*=mpi_mpich_*
  - fftw=*=nompi_*
  - numba>=0.62
  - numpy>=2.0
  - scipy>=1.14
