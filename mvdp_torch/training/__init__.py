"""Fitting through Lightning, saving and loading. Lightning is imported only when a fit starts."""
