"""What casmhe raises and warns with."""


class InputError(ValueError):
    """Something that the caller supplied cannot be used. The message names the cause and the remedy."""


class CasmheWarning(UserWarning):
    """The run goes on, but its result or its speed may not be what the caller expects."""
