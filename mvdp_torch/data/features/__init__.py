"""From a table's columns to a model's features. `data/encoding.py` puts these parts together.

`cells` reads a column as numbers, dates or labels. `roles` and `kinds` decide what each column is to the model.
`learning` then fits a `Column` for each (`columns`, `text`, `effects`), and `classes` numbers a classifier's labels.
`leaks` and `notes` tell the user what was found.
"""
