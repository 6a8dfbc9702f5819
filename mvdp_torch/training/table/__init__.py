"""Training a `TableModel`, in the stages that `schedule.py` runs.

1. `preparation.py` finds the gross errors, chooses the warps, and fits the pilot of any effects.
2. `backbone.py` solves the linear regression, trains the networks (`networks.py`), and starts the head.
3. The chosen optimizer raises the head's ELBO, as for any variational model.
"""
