"""All that only the programs and the files of earlier releases need. Only loading and the package's exports import it.

- `blend.py` is `mv.Blend`, an adapter to `TableModel`, and `members.py` a blend that has no head.
- `format_2.py` predicts from the blends of formats 1 and 2, and `format_3.py` migrates those of format 3.
- `aliases.py` keeps old import paths, and `pickles.py` the classes that version 0.3's pickles name.
"""
