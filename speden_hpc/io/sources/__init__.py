"""The read step: one module or package for each program that writes diffraction data.

A reader makes a `Stack` of a file: a function that reads frames as they are stored, and what the header
says of the geometry, masks and orientations. To add a reader, write that function here and add the test
that recognises its files to `io/open_shots.py`.
"""
