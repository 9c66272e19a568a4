"""How an estimator ended. Failure is a value, so one replication cannot abort a batch."""

from enum import IntEnum


class Status(IntEnum):
    """The code an engine returns with every fit. Results show its name in lower case."""

    CONVERGED = 0
    #: A parameter lies on the edge of its range. The other estimates stay usable.
    BOUNDARY = 1
    #: Chains disagree, or have too few effective draws.
    NOT_MIXED = 2
    #: The likelihood is flat in some direction: estimates, but no standard errors.
    SINGULAR = 3
    NOT_CONVERGED = 4
    #: No finite estimate.
    FAILED = 5
