"""Errors that the user can mend."""


class RunError(ValueError):
    """A run folder cannot be made, or cannot be read."""


class UsageError(ValueError):
    """An option asks for something that cannot be done."""
