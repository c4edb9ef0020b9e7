"""The column names whose meaning is obvious, the most telling first."""

import functools
import re
from collections.abc import Iterable

from jaxnmix.data.labels import name_key

SITE = (
    *("site", "point", "plot", "station", "stop", "transect", "quadrat", "location", "locality"),
    *("colony", "route", "id"),
)
PERIOD = ("period", "primaryperiod", "year", "yr", "surveyyear", "season", "session")
VISIT = ("visit", "occasion", "replicate", "rep", "repeat", "pass", "round", "survey")
COUNT = ("count", "counts", "abundance", "individuals", "number", "total", "n", "y")
DATE = ("date", "surveydate", "visitdate", "datetime", "eventdate", "day")
SPECIES = ("species", "spp", "sp", "taxon", "commonname", "scientificname", "aou")
HISTORY = ("history", "capturehistory", "encounterhistory", "ch")
FREQUENCY = ("count", "freq", "frequency", "n")
TOTAL = re.compile(r"(grand |overall |sub-?)?(totals?|sum|mean|average):?", re.IGNORECASE)
HEADERS = (*SITE, *PERIOD, *VISIT, *COUNT, *DATE, *SPECIES, *HISTORY)


@functools.lru_cache(maxsize=4096)
def word(name: str) -> str:
    """A column's name as these lists spell it, so that "Site ID" is "site"."""
    letters = re.sub(r"[\s#-]", "", name_key(name))
    return re.sub(r"(?<=...)(id|no|nr|num|number|name|code)$", "", letters)


def columns_called(names: Iterable[str], words: Iterable[str]) -> list[str]:
    """The columns that have one of these names, in the order of the words."""
    rank = {word(known): position for position, known in enumerate(words)}
    return sorted((name for name in names if word(name) in rank), key=lambda n: rank[word(n)])
