"""Fitting through Lightning, saving and loading. Lightning is imported only when a fit starts.

`fit` gives a `VariationalModule` and a `TableDataModule` to a Trainer. In each step the module's `Schedule` has every
member's `Algorithm` take one step, which calls the model's E-step and an optimizer from `optim`. A `Network` has
a schedule of its own, in `network/`.
"""
