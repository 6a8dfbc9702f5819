"""The errors and warnings that the library raises on purpose."""


class InputError(ValueError):
    """Data, a file or a setting cannot be used. The message is one line and names the cause."""


class NumericalError(ArithmeticError):
    """A computation broke down, and its result would have been NaN or meaningless."""


class FitWarning(UserWarning):
    """A fit finished, but something about it deserves a look."""
