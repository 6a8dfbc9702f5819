"""Training a `TableModel`, in the stages that `schedule.py` runs.

0. `preparation.py` finds the first gross errors, and chooses the warps.
1. `regression.py` steps the robust regression, from the basis and the effects' variances that `start.py` learned.
2. `backbone.py` solves it for each fold, trains the networks (`networks.py`), and starts the head (`conditioning.py`).
3. The chosen optimizer raises the head's ELBO, as for any variational model.
"""
