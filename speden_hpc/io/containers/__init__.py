"""Arrays and tables in files, with no knowledge of what their numbers mean.

`open_array` tells a container by its content and returns a `Stored`: a shape, a type, and a function that
reads part of the first axis. Headers are checked against `limits` when a file is opened, and the values
stay in the file until a batch of them is needed. `read_table` gives the columns of a text file. Whatever a
library raises or logs about a damaged file becomes an `InputError` here.
"""
