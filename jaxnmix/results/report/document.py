"""A report, put together from its sections with the warnings first."""

import warnings
from importlib import metadata

from jaxnmix.errors import InputError, JaxnmixWarning
from jaxnmix.inference.goodness import GoodnessOfFit
from jaxnmix.results import display
from jaxnmix.results.fit import Fit, estimate_of
from jaxnmix.results.output import FilePath, check_writable, write_text
from jaxnmix.results.report import page, sections

TITLE = "N-mixture model report"


def report(
    fit: Fit,
    path: FilePath,
    *,
    title: str = TITLE,
    goodness_of_fit: GoodnessOfFit | None = None,
) -> None:
    """Write one HTML page with the data, estimates, abundance, warnings and plots of a fit.

    Args:
        goodness_of_fit: A result of `fit.goodness_of_fit`, to include.

    >>> report(result, "report.html", title="Wrens, 2019 to 2023")
    """
    check_writable(path)
    write_text(path, report_html(fit, title, goodness_of_fit))


def report_html(fit: Fit, title: str, test: GoodnessOfFit | None) -> str:
    estimate_of(fit)
    if not isinstance(test, GoodnessOfFit | None):
        raise InputError("goodness_of_fit takes the result of fit.goodness_of_fit(n, seed=1).")
    contents = {
        "Model": sections.model(fit),
        "Data": sections.data(fit),
        "Estimates": sections.estimates(fit),
        "Abundance": sections.abundance(fit),
        "Detection and density": sections.distances(fit),
        "Covariate effects": sections.effects(fit),
        "Random effects and smooths": sections.random_terms(fit),
        "Abundance at each site": sections.sites(fit),
        "Residuals": sections.checks(fit),
        **({"Goodness of fit": sections.goodness(test)} if test else {}),
    }
    # A warning about a table belongs on the page, as well as with whoever made it.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxnmixWarning)
        body = "\n".join(_section(heading, parts) for heading, parts in contents.items())
    raised = {str(one.message): one for one in caught}.values()
    for one in raised:
        warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
    own = [one for one in raised if issubclass(one.category, JaxnmixWarning)]
    cautions = [*fit.warnings, *(f"{one.category.__name__}: {one.message}" for one in own)]
    return page.page(str(title), f"{_warnings(cautions)}\n{body}\n{_footer()}")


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
        return page.text("The fit gave no warnings.")
    return f'<section class="warnings"><h2>Warnings</h2>{display.list_html(cautions)}</section>'


def _footer() -> str:
    try:
        version = metadata.version("jaxnmix")
    except metadata.PackageNotFoundError:
        version = ""
    return f"<footer>Made by jaxnmix {version}</footer>"
