import inspect
import shlex
from pathlib import Path

import pytest

import jaxnmix as nm
from jaxnmix.cli import console, main, options, reading
from jaxnmix.cli.parser import parse
from jaxnmix.core.dynamics import DYNAMICS
from jaxnmix.core.mixtures import MIXTURES
from jaxnmix.core.protocols import PROTOCOLS


@pytest.mark.parametrize("command", ["fit", "closure", "compare", "simulate", "power"])
def test_help_has_a_valid_example_and_every_choice(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    text = capsys.readouterr().out
    example = text.split("example:\n")[1].splitlines()[0]
    assert parse(shlex.split(example)[1:]).command == command
    assert [name for name in (*DYNAMICS, *MIXTURES, *PROTOCOLS) if name not in text] == []


def test_every_python_option_has_a_flag():
    callables = (
        nm.read_counts,
        nm.read_captures,
        nm.Model,
        nm.Capture,
        nm.Removal,
        nm.Distance,
        nm.read_distances,
    )
    names = {name for one in callables for name in inspect.signature(one).parameters}
    # `simulate` has a --shape of its own.
    flags = {o.name.removesuffix("_formula") for o in (*options.READING, *options.MODEL)}
    assert names - {"path"} == flags


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 2, "required: COMMAND"),
        ("fit survey.csv --dynamic closed", 2, "Try --dynamics"),
        ("fit survey.csv --lam ~ elev", 2, "Put quotes around a formula"),
        ("fit survey.csv --p ~1 --p ~wind", 2, "--p is given twice"),
        ("fit survey.csv --no-site --site a", 2, "contradicts"),
        ("fit survey.csv --fix omega", 2, "NAME=VALUE"),
        ("fit survey.csv --K 0", 2, "whole number"),
        ("fit", 1, "Give the file"),
        ("fit absent.csv", 1, "cannot be read"),
        ("fit survey.csv --dynamics closd", 1, "Did you mean 'closed'"),
        ("fit survey.csv --fix omega=1,omega=0", 1, "names a parameter twice"),
        ("fit survey.csv --behavior", 1, "only with --protocol capture"),
        ("fit survey.csv --lengths 1,2", 1, "only with --protocol removal"),
        ("fit survey.csv --history h", 1, "needs --protocol"),
        ("fit survey.csv --rows birds", 1, "counts, sum or animals"),
        ("fit survey.csv --surveys survey.csv", 1, "goes with --rows animals or --rows sum"),
        ("fit survey.csv --protocol capture", 1, "needs --sites"),
        ("fit survey.csv --rows counts --first x", 1, "--first applies only"),
        ("fit survey.csv --protocol presence", 1, "Use --protocol count"),
        ("fit survey.csv --goodness-of-fit 9", 1, "--seed"),
        ("fit --load a.fit --p ~wind", 1, "--p cannot change a saved fit"),
        ("fit --load survey.csv", 1, "is not a saved fit"),
        ("closure survey.csv --seed 1", 1, "--simulate"),
        ("compare survey.csv", 1, "only one model"),
        ("compare survey.csv --dynamics closed,trend --omega ~1", 1, "uses omega"),
        ("compare survey.csv --criterion DIC", 1, "no criterion"),
        ("simulate --shape 3,3", 1, "--seed"),
        ("simulate --shape 3,3 --seed 1 --fix lam=1", 1, "values for gamma, omega, p"),
        ("simulate survey.csv --shape 3,3 --seed 1", 1, "one design"),
    ],
)
def test_an_error_is_one_line(run, line, status, message):
    outcome = run(line)
    (error,) = [text for text in outcome.err.splitlines() if not text.startswith("note: ")]
    assert (outcome.status, outcome.out) == (status, "")
    assert error.startswith("error: ")
    assert message in error


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ("--save ./survey.csv", "overwrite the input"),
        ("--report link", "overwrite the input"),
        ("--sites s.csv --report s.csv", "overwrite the table of sites"),
        ("--surveys s.csv --save s.csv", "overwrite the table of surveys"),
        ("--save a --report a", "overwrite the file of --save"),
        ("--report absent/a.html", "cannot be written"),
        ("--save .", "is a folder"),
    ],
)
def test_a_bad_output_is_refused_before_the_file_is_read(run, outputs, message):
    Path("link").symlink_to("survey.csv")
    status, _, err = run(f"fit survey.csv {outputs}")
    assert status == 1
    assert err.startswith("error: ")
    assert message in err
    assert sorted(path.name for path in Path().iterdir()) == ["link", "survey.csv"]


def test_a_fault_is_one_line_unless_a_traceback_is_asked_for(run, monkeypatch):
    def fail(_):
        raise KeyError("x")

    monkeypatch.setattr(reading, "counts_from", fail)
    assert run("fit survey.csv").err.startswith("error: Unexpected KeyError")
    monkeypatch.setenv("JAXNMIX_TRACEBACK", "1")
    with pytest.raises(KeyError):
        run("fit survey.csv")


def test_the_flag_that_a_message_names_settles_it(run):
    Path("a.csv").write_text("site,date,count\nA,03/05/2012,1\nA,04/06/2012,0\n")
    assert "Give --dayfirst or --no-dayfirst" in run("fit a.csv").err
    for flag, first in (("--dayfirst", "2012-05"), ("--no-dayfirst", "2012-03")):
        counts = reading.counts_from(parse(["fit", "a.csv", flag, "--period-length", "month"]))
        assert counts.periods[0] == first


def test_repeated_reader_options():
    rows = "1\t1\twren\t3\n1\t2\twren\t-999\n2\t1\twren\t0\n2\t1\towl\t9\n"
    Path("a.txt").write_text(f"route\tstop\tspecies\tn\n{rows}")
    line = "fit a.txt --separator tab --site route --site stop --select species=wren --missing -999"
    y = reading.counts_from(parse(line.split())).y.ravel()
    assert str(y.tolist()) == "[3.0, nan, 0.0]"


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ("give period_length=.", "give --period-length."),
        ("Give site=False if", "Give --no-site if"),
        ("give factors=['my col'] to", "give --factors 'my col' to"),
        ("give site=['a', 'b'] if", "give --site a --site b if"),
        ("Give select={'species': 'Wren'}, or", "Give --select species=Wren, or"),
        ("Give decimal='.' or decimal=','.", "Give --decimal . or --decimal ,."),
        ("give missing=[-999] or missing=['-x']", "give --missing -999 or --missing=-x"),
        ("The model's 'count=3' and I(time==3)", "The model's 'count=3' and I(time==3)"),
    ],
)
def test_messages_name_flags(python, shell, monkeypatch):
    monkeypatch.setattr(console.sys, "platform", "linux")
    assert console.with_flags(python) == shell


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ("factors=['my col']", '--factors "my col"'),
        ("select={'species': \"Cetti's Warbler\"}", '--select "species=Cetti\'s Warbler"'),
        ("select={'band': '<50'}", '--select "band=<50"'),
        ("decimal=','", '--decimal ","'),
        ("select={'size': '2\"'}", '--select "size=2"""'),
        ("site=['Łąka']", "--site Łąka"),
    ],
)
def test_on_windows_messages_use_double_quotes(python, shell, monkeypatch):
    monkeypatch.setattr(console.sys, "platform", "win32")
    assert console.with_flags(python) == shell
