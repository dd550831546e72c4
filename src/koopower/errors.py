"""The error for bad input, and the warning for doubts."""


class InputError(ValueError):
    """Data or settings that cannot be used. It is a ``ValueError`` whose message gives the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     oscillator.predict(ringing, n_steps=2.5)
    ... except koopower.InputError as error:
    ...     print(error)
    n_steps=2.5 is not a whole number. Give one of at least 0.
    """


class KoopowerWarning(UserWarning):
    """A doubt about the data or a result. It is a ``UserWarning``, so Python's filters can hide it or raise it.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always", category=koopower.KoopowerWarning) as doubts:
    ...     values = oscillator.eigenfunctions([[50, 0]])
    >>> print(doubts[0].message)
    1 of 1 states lie far outside the training data, where the model only extrapolates.
    """
