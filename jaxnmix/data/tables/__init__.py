"""Tables of any layout, from a data frame or a file, as the arguments of `Counts`."""
