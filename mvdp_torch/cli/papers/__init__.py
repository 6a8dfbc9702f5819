"""`experiment=papers/NAME`: after an ordinary run, a paper's figure, and its published numbers beside ours.

The config's `paper.report` names a function of `fits` or `detections`, which gives our numbers and the figure.
"""
