"""From a table's columns to a model's features. `encoding.py` puts these parts together."""
