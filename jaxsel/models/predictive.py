"""The limit on prior and posterior predictive simulation."""

from jaxsel.exceptions import OptionError
from jaxsel.models.base import MOST_STORED, check_count

MOST_DATA_SETS = 1_000_000


def check_data_sets(count: int, width: int = 1) -> int:
    """The number of data sets asked for, if each needs about `width` numbers stored beforehand."""
    count, limit = check_count("draws", count, 1), min(MOST_DATA_SETS, MOST_STORED // width)
    if count > limit:
        raise OptionError(
            f"draws={count:,} asks for that many simulated data sets; the limit for this model is "
            f"{limit:,}. A few hundred are enough for a predictive check."
        )
    return count
