"""`partial_fit`. `learning.py` has its course, `block.py` one block of rows, and the other two what is remembered."""
