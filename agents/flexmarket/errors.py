"""The errors that flexmarket raises on purpose. Their text is written for the user."""


class FlexmarketError(Exception):
    """A run could not finish. The command exits with status 1."""


class InputError(FlexmarketError):
    """A file, setting or argument is wrong. The command exits with status 2."""
