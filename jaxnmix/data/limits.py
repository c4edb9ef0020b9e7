"""The largest inputs that are accepted, so that a slip of the finger cannot exhaust memory."""

import math

from jaxnmix.errors import InputError

MAX_FILE_BYTES = 250_000_000
MAX_COLUMNS = 20_000
MAX_SITES = 5_000_000
MAX_PERIODS = 10_000
MAX_VISITS = 1_024
MAX_CELLS = 50_000_000
MAX_COUNT = 100_000_000
MAX_GAP = 10_000

MAX_FORMULA_LENGTH = 10_000
MAX_FORMULA_DEPTH = 100
MAX_COEFFICIENTS = 2_000
MAX_LEVELS = 10_000
MAX_DESIGN_ENTRIES = 250_000_000
MAX_DRAWN_BYTES = 8_000_000_000

_WRONG_COLUMNS = (
    "Check that the right columns name the sites, periods and visits, or group days into periods "
    "with period_length="
)


def check_size(sites: int, periods: int, visits: int, *, cure: str = _WRONG_COLUMNS) -> None:
    """Refuse an array of counts that is too large, before it is allocated."""
    for size, limit, what in (
        (sites, MAX_SITES, "sites"),
        (periods, MAX_PERIODS, "periods"),
        (visits, MAX_VISITS, "visits in a period"),
    ):
        if size > limit:
            raise InputError(f"There are {size:,} {what}, and the limit is {limit:,}. {cure}.")
    if math.prod((sites, periods, visits)) > MAX_CELLS:
        raise InputError(
            f"{sites:,} sites × {periods:,} periods × {visits:,} visits is more than the limit of "
            f"{MAX_CELLS:,} counts. {cure}."
        )
