"""A report, put together from its sections with the verdict and the warnings first."""

import warnings
from collections.abc import Iterator
from html import escape
from importlib import metadata
from typing import Any

from jaxnmix.data.community import is_community
from jaxnmix.errors import InputError, JaxnmixWarning
from jaxnmix.inference.goodness import GoodnessOfFit
from jaxnmix.inference.regions import as_table
from jaxnmix.results import display
from jaxnmix.results.densities import shown_trends, species_tables
from jaxnmix.results.fit import Fit, estimate_of
from jaxnmix.results.output import FilePath, check_writable, write_text
from jaxnmix.results.regions import Grid
from jaxnmix.results.report import page, sections
from jaxnmix.results.species import SpeciesFits

TITLE = "N-mixture model report"


def report(
    fit: Fit | SpeciesFits,
    path: FilePath,
    *,
    title: str = TITLE,
    goodness_of_fit: GoodnessOfFit | None = None,
    area_unit: str | None = None,
    size_bias: bool = False,
    newdata: Any = None,
    weights: Any = None,
    area: Any = None,
    x: str | None = None,
    y: str | None = None,
) -> None:
    """Write one HTML page with the data, estimates, abundance, warnings and plots of a fit.

    Args:
        fit: A fit, or the fits of many species from `fit_all`.
        path: The file, which is replaced if it exists.
        title: The page's heading.
        goodness_of_fit: A result of `fit.goodness_of_fit`, to include.
        area_unit: For a distance survey, the unit of its densities and of its strata's `Area`. The
            default is "ha", or "nmi2" where the distances are in nautical miles.
        size_bias: Whether to correct the sizes of groups, as in `Fit.density`.
        newdata: The cells of a region, whose total and maps are included.
        weights: How many sites each cell stands for, as for `Fit.abundance`.
        area: For a distance survey, each cell's area in `area_unit`, in place of `weights`.
        x: The column of the cells' first coordinate, unless its name is an obvious one.
        y: That of the second.

    Examples:
        >>> from pathlib import Path
        >>> nm.report(fit, "report.html", title="Wrens, 2021 to 2024")
        >>> "Wrens, 2021 to 2024" in Path("report.html").read_text(encoding="utf-8")
        True
    """
    check_writable(path)
    if newdata is None and any(one is not None for one in (weights, area, x, y)):
        raise InputError("weights=, area=, x= and y= describe the rows of newdata=. Give it too.")
    grid = None if newdata is None else Grid(as_table(newdata), weights, area, x, y)
    write_text(path, report_html(fit, title, goodness_of_fit, area_unit, size_bias, grid))


def report_html(
    fit: Fit | SpeciesFits,
    title: str,
    test: GoodnessOfFit | None,
    unit: str | None = None,
    size_bias: bool = False,
    grid: Grid | None = None,
) -> str:
    if isinstance(fit, SpeciesFits):
        if test is not None or grid is not None:
            name = "goodness_of_fit" if grid is None else "newdata"
            raise InputError(f"{name} is of one fit, and this report has many. Remove it.")
        return page.page(str(title), "\n".join([*_species(fit, unit, size_bias), _footer()]))
    estimate_of(fit)
    if not isinstance(test, GoodnessOfFit | None):
        raise InputError("goodness_of_fit takes the result of fit.goodness_of_fit(n, seed=1).")
    contents = {
        "Model": sections.model(fit),
        "Data": sections.data(fit),
        "Estimates": sections.estimates(fit),
        "Abundance": sections.abundance(fit),
        "Detection and density": sections.distances(fit, unit, size_bias),
        "The region": iter(()),
        "Covariate effects": sections.effects(fit),
        "Random effects and smooths": sections.random_terms(fit),
        "Abundance at each site": sections.sites(fit),
        "Counts against the model": sections.checks(fit),
        **({"Goodness of fit": sections.goodness(test)} if test else {}),
    }
    if is_community(fit.counts):
        # These would be of one species alone, or of them all mixed up.
        del contents["Covariate effects"], contents["Abundance at each site"]
        contents["Abundance"] = sections.community(fit)
        if estimate_of(fit).problem.has_trend:
            contents |= {escape(k): sections.one_species(own) for k, own in fit._species.items()}
    # A warning about a table belongs on the page, as well as with whoever made it.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxnmixWarning)
        if grid is not None:
            # A fault in the grid is the caller's to mend, so it is raised.
            contents["The region"] = iter(list(sections.region(fit, grid, unit, size_bias)))
        verdict = _section("Does the model fit?", _verdict(fit))
        body = "\n".join(_section(heading, parts) for heading, parts in contents.items())
    raised = {str(one.message): one for one in caught}.values()
    for one in raised:
        warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
    own = [one for one in raised if issubclass(one.category, JaxnmixWarning)]
    cautions = [*fit.warnings, *(f"{one.category.__name__}: {one.message}" for one in own)]
    return page.page(str(title), f"{verdict}\n{_warnings(cautions)}\n{body}\n{_footer()}")


def _verdict(fit: Fit) -> sections.Parts:
    result = fit.check()
    body = "".join(sections.verdict(result))
    yield body if result.passed else f'<div class="warnings">{body}</div>'


def _species(fits: SpeciesFits, unit: str | None, size_bias: bool) -> Iterator[str]:
    table, first = fits.trends(), next(iter(fits.values()))
    what = (
        "The trend in a unit of time" if estimate_of(first).problem.has_trend else "Total abundance"
    )
    passed = f"{table['passed'].sum()} of {len(table)} were fitted and passed their checks."
    yield page.text(f"{passed} {what} is given with its 95% interval.")
    yield page.scrolling(display.table_html(shown_trends(table)))
    yield page.text(repr(first.model))
    yield from sections.titled(species_tables(fits, unit, size_bias))

    def parts(fit: Fit) -> sections.Parts:
        yield from _verdict(fit)
        yield _warnings(list(fit.warnings))
        yield from sections.one_species(fit)
        yield page.folded("Coefficients", page.scrolling(display.table_html(fit.summary())))

    for name, fit in fits.items():
        yield _section(escape(str(name)), parts(fit))


def _section(heading: str, parts: sections.Parts) -> str:
    """One section that cannot be computed must not cost the reader the others."""
    done: list[str] = []
    try:
        done.extend(parts)
    except InputError as error:
        done.append(page.text(f"This could not be computed. {error}"))
    return f"<section>\n<h2>{heading}</h2>\n{''.join(done)}\n</section>" if done else ""


def _warnings(cautions: list[str]) -> str:
    if not cautions:
        return ""
    return f'<section class="warnings"><h2>Warnings</h2>{display.list_html(cautions)}</section>'


def _footer() -> str:
    try:
        version = metadata.version("jaxnmix")
    except metadata.PackageNotFoundError:
        version = ""
    return f"<footer>Made by jaxnmix {version}</footer>"
