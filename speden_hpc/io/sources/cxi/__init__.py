"""CXI files: frames from a detector, processed images and volumes, and the writer of simulated shots."""
