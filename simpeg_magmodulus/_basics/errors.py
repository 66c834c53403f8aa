"""The package's warning and error classes."""


class MagModulusWarning(UserWarning):
    """Something about the data or the result that the user should know."""


class BodiesVanishedError(RuntimeError):
    """Every body shrank to nothing, so there is no surface left to move."""


class UnexplainedAnomalyError(BodiesVanishedError):
    """A run ended with no body although the data have an anomaly. It holds that run's result."""

    result: object = None
