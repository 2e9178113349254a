"""NeXus files, Eiger's master files among them. `frames` finds the data, and `geometry` the detector."""
