"""From a file's bytes or a frame's typed values to rows of cells, which `table.py` gives to the rest."""
