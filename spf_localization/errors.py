"""The one exception that users are meant to see."""


class InputError(ValueError):
    """Unusable input. The message is one line naming the cause and the remedy."""
