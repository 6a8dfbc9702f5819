"""What is usual for a series, and so no change: its cycles, its atoms, and which of its features move together.

These are learned from the history now and then, and every hypothesis takes them as given.
"""
