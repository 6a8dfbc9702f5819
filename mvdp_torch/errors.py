"""The errors and warnings that the library raises on purpose."""


class InputError(ValueError):
    """Data, a file or a setting cannot be used. The message is one line and names the cause.

    Example:
        >>> import mvdp_torch as mv
        >>> try:
        ...     mv.DPGLM(0, 1)
        ... except mv.InputError as error:
        ...     print(error)
        in_features must be a whole number of at least 1, not 0.
    """


class NumericalError(ArithmeticError):
    """A computation broke down, and its result would have been NaN or meaningless.

    Example:
        >>> import mvdp_torch as mv
        >>> issubclass(mv.NumericalError, ArithmeticError)
        True
    """


class FitWarning(UserWarning):
    """A fit finished, but something about it deserves a look.

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> x = torch.randn(200, 2)
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=mv.FitWarning):  # Stop at any such fit.
        ...     model = mv.fit(mv.BetaLinearRegression(2, 1), x, x.sum(1) + torch.randn(200))
    """
