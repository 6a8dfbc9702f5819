"""From a file's bytes or a frame's typed values to cells, of which `data/table.py` makes a `Table`.

`delimited` and `binary_formats` read the files, `layout` finds the header among their rows, and `dtypes` converts typed
columns. `spelling` and `dates` parse a single cell. `writing` goes the other way, to CSV.
"""
