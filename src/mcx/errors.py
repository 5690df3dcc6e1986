"""The one exception that bad input raises."""


class InputError(ValueError):
    """Input that cannot be used. The text names the file, the place and the cause."""
