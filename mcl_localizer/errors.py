"""The one exception for bad input."""


class LocalizerError(ValueError):
    """Input was refused. The message names the cause and the cure; any other exception is a bug."""
