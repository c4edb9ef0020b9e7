"""`jaxnmix fit`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from jaxnmix.cli import console, grids, inputs, interrupts, options, outputs, reading
from jaxnmix.errors import InputError, JaxnmixWarning, warn
from jaxnmix.inference.checks.check import Check
from jaxnmix.inference.density import AREA_UNITS
from jaxnmix.inference.goodness import GoodnessOfFit
from jaxnmix.model.options import choose
from jaxnmix.results.candidates import fit_all
from jaxnmix.results.densities import (
    Titled,
    community_tables,
    density_tables,
    shown_trends,
    species_tables,
)
from jaxnmix.results.display import paragraph, table_text
from jaxnmix.results.fit import Fit, estimate_of, fit
from jaxnmix.results.output import write_text
from jaxnmix.results.regions import Grid
from jaxnmix.results.species import SpeciesFits
from jaxnmix.results.summary import summary_text, without_check
from jaxnmix.results.typical import typical_table


def run(args: Namespace) -> None:
    inputs.check_seed(args, "goodness_of_fit")
    outputs.check_outputs(args, "save", "report", "write_grid")
    choose("unit of area", args.area_unit or "ha", AREA_UNITS)
    if (args.area_unit or args.size_bias) and not (args.load or reading.is_distance(args)):
        raise InputError(f"Each of --area-unit and --size-bias {reading.ONLY_DISTANCES}.")
    if args.by is not None:
        _run_by_species(args)
        return
    grid = grids.grid_from(args)
    result = _fitted(args) if args.load is None else inputs.loaded(args, args.load)
    # Before anything else can fail.
    if args.save is not None:
        with interrupts.writing:
            result.save(args.save)
    test, region, fault = None, [], None
    try:
        region = [] if grid is None else grids.results(args, result, grid)
    except InputError as error:
        # The fit's own results are still given.
        grid, fault = None, error
    try:
        check = None if args.no_check else _checked(result)
        if not args.json:
            _show_estimates(args, result, check)
            _show_tables(region)
        if args.goodness_of_fit:
            test = result.goodness_of_fit(args.goodness_of_fit, seed=args.seed)
        if args.json:
            outputs.show_json(_fields(args, result, check, test) | {t.key: t.table for t in region})
        elif test:
            console.show(f"\n{test!r}")
    except BrokenPipeError:
        # `| head` wants no more text, but the report was still asked for.
        _write_report(args, result, test, grid)
        raise
    _write_report(args, result, test, grid)
    if fault is not None:
        raise fault


def _fitted(args: Namespace) -> Fit:
    model, start = inputs.model_from(args), inputs.named_values("start", args.start)
    by = args.community
    counts: Any = reading.counts_from(args) if by is None else reading.species_from(args, by)
    return fit(model, counts, start=start, **options.given(args, options.SEARCH))


def _run_by_species(args: Namespace) -> None:
    for name in ("load", "save", "start", "goodness_of_fit", "abundance", "no_check", "community"):
        if getattr(args, name) is not None:
            raise InputError(
                f"{options.flag(name)} is for one fit, and --by makes many. Remove it."
            )
    options.refuse(args, options.GRID, "is for one fit, and --by makes many")
    model, search = inputs.model_from(args), options.given(args, options.SEARCH)
    fits: Any = fit_all(model, reading.species_from(args, args.by), **search)
    _write_report(args, fits, None)
    table, densities = fits.trends(), species_tables(fits, args.area_unit, bool(args.size_bias))
    if args.json:
        details = {name: outputs.fit_fields(one) for name, one in fits.items()}
        outputs.show_json({"trends": table, "fits": details} | {t.key: t.table for t in densities})
    else:
        console.show(table_text(shown_trends(table)))
        _show_tables(densities)


def _show_tables(tables: list[Titled]) -> None:
    for _, title, table in tables:
        console.show(f"\n{console.with_flags(title)}\n{table_text(table)}")


def _checked(result: Fit) -> Check | None:
    """A check that cannot be computed must not lose the fit."""
    try:
        return result.check()
    except InputError as error:
        warn(JaxnmixWarning(f"The fit could not be checked. {error}"))
        return None


def _show_estimates(args: Namespace, result: Fit, check: Check | None) -> None:
    summary = result.summary()
    for text in () if check is None else (check.verdict, *check.failures):
        console.show(f"{paragraph(console.with_flags(text))}\n")
    facts = () if check is None else without_check(summary)
    console.show(summary_text(summary, map(console.with_flags, result.warnings), facts))
    natural = typical_table(estimate_of(result))
    console.show(f"\nOn the natural scale\n{table_text(natural)}")
    _show_tables([*_distance_tables(args, result), *community_tables(result)])
    if args.abundance:
        console.show(f"\nTotal abundance\n{table_text(result.abundance())}")
        if len(trend := result.trend()):
            console.show(f"\nTrend\n{table_text(trend)}")


def _distance_tables(args: Namespace, result: Fit) -> list[Titled]:
    if estimate_of(result).problem.structure.protocol.transect is None:
        return []
    tables = [Titled("detection", "Detection", result.detection())]
    try:
        tables.extend(density_tables(result, args.area_unit, bool(args.size_bias)))
    except InputError as error:
        console.tell("note", console.with_flags(str(error)))
    return tables


def _fields(
    args: Namespace, result: Fit, check: Check | None, test: GoodnessOfFit | None
) -> dict[str, Any]:
    fields = outputs.fit_fields(result) | {"natural": typical_table(estimate_of(result))}
    try:
        fields |= {"abundance": result.abundance(), "trend": result.trend()}
    except InputError as error:
        warn(JaxnmixWarning(f"Abundance could not be computed. {error}"))
        fields |= {"abundance": None, "trend": None}
    fields |= {
        key: table for key, _, table in (*_distance_tables(args, result), *community_tables(result))
    }
    if check is not None:
        fields |= {"passed": check.passed, "check": check.table}
    kinds = {term.is_smooth for _, term in estimate_of(result).problem.random}
    if False in kinds:
        fields["variance_components"] = result.variance_components()
        fields["random_effects"] = result.random_effects()
    if True in kinds:
        fields["smooths"] = result.smooths()
    if test:
        names = ("name", "statistic", "pvalue", "c_hat", "failed")
        fields["goodness_of_fit"] = {name: getattr(test, name) for name in names}
    return fields | {"notes": result.counts.notes}


def _write_report(
    args: Namespace, result: Fit | SpeciesFits, test: GoodnessOfFit | None, grid: Grid | None = None
) -> None:
    if args.report is None:
        return
    from jaxnmix.results.report.document import TITLE, report_html

    title = f"{TITLE}: {Path(args.file or args.load).name}"
    html = report_html(result, title, test, args.area_unit, bool(args.size_bias), grid)
    with interrupts.writing:
        write_text(args.report, html)
    console.tell("note", f"Wrote the report to {args.report}.")
