"""The manual's code runs, its links resolve, and its lists are whole.

A page's `python` fences and the `jaxnmix` commands in its `sh` fences run in order, unless marked
`notest`. A fence marked `text output` must be part of what the code before it printed.
"""

import ast
import inspect
import re
import shlex
import shutil
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import jaxnmix as nm
from jaxnmix import cli
from jaxnmix.cli import options

matplotlib.use("agg")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^```(.*)\n((?s:.*?))^```$", re.MULTILINE)

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def commands(script):
    """The arguments of each call of jaxnmix, up to any pipe or redirection."""
    for line in script.replace("\\\n", " ").splitlines():
        for part in line.split(" && "):
            if re.match(r"(\S*/)?jaxnmix ", part):
                yield shlex.split(re.split(r" [>|] ", part)[0], comments=True)[1:]


@each_page
@pytest.mark.slow
def test_the_code_runs(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    text, names, printed = read(page), {"__name__": "manual"}, ""
    for fence in FENCE.finditer(text):
        kind, body = fence[1].split(), fence[2]
        if kind == ["python"]:
            # Blank lines make a traceback point at the page's own line.
            padding = "\n" * text.count("\n", 0, fence.start(2))
            exec(compile(padding + body, str(page), "exec"), names)
            pyplot.close("all")
        elif kind == ["sh"]:
            for arguments in commands(body):
                assert cli.main(arguments) == 0, capsys.readouterr().err
        if kind == ["text", "output"]:
            assert " ".join(body.split()) in " ".join(printed.split())
        else:
            printed = capsys.readouterr().out


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_the_links_resolve(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", read(page)))
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def absent(names, page):
    code = " ".join(re.findall(r"`[^`\n]+`", FENCE.sub("", read(page))))
    return sorted(set(names) - set(re.findall(r"[\w-]+", code)))


def test_the_api_page_has_every_public_name():
    names = [*nm.__all__, *nm.plots.__all__, "NMixture"]
    for kind in (nm.Counts, nm.Model, nm.Fit, nm.PureFit):
        members = {*dir(kind), *inspect.get_annotations(kind)} - set(dir(tuple))
        names += [name for name in members if not name.startswith("_")]
    assert absent(names, "docs/api.md") == []


def test_every_warning_is_explained():
    names = [name for name in nm.__all__ if name.endswith(("Warning", "Error"))]
    assert absent(names, "docs/troubleshooting.md") == []


def test_every_flag_of_a_model_is_listed():
    flags = [options.flag(option.name) for option in (*options.MODEL, *options.SEARCH)]
    assert absent(flags, "docs/command-line.md") == []


def test_every_page_and_example_is_listed():
    for index, pattern in (("README.md", "docs/*.md"), ("examples/README.md", "examples/*.py")):
        assert [path.name for path in ROOT.glob(pattern) if path.name not in read(index)] == []


def test_imports_run_one_way():
    layers = re.findall(r"^\| `(\w+)/` \|", read("docs/architecture.md"), re.MULTILINE)
    assert set(layers) == {path.parent.name for path in ROOT.glob("jaxnmix/*/__init__.py")}
    upward = []
    for place, layer in enumerate(layers):
        later = tuple(f"jaxnmix.{name}." for name in (*layers[place + 1 :], "_public"))
        for path in (ROOT / "jaxnmix" / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(read(path))):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    stem = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                    imported = [f"{stem}{alias.name}." for alias in node.names]
                    upward += [(path.name, name) for name in imported if name.startswith(later)]
    assert upward == []
