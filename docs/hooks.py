"""MkDocs hooks, which make a site of pages that are written to be read in the repository."""

import html
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
# Pages from outside docs/, and their places in the site.
PAGES = {"README.md": "index.md", "examples/README.md": "examples/index.md"}
DOWNLOADS = ("examples/*.py", "examples/*.csv", "LICENSE", "CITATION.cff")

CODE = re.compile(r"(^ *```(?s:.*?)^ *```$|`[^`\n]+`)", re.MULTILINE)
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
FENCE_WORDS = re.compile(r"\A( *```\w+) .*")
MATH = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# TeX's spacing, which the converter leaves out: after a function's name, and round a sign or slash.
SPACING = (
    (r"(<mi>(?:log|arccos)</mi>)(?=<m[isf])", r'\1<mspace width="0.17em"/>'),
    (r"(&#x000(?:28|3D);</mo>)<mo>(?=&#x02212;)", r'\1<mo form="prefix">'),
    (r"<mo>(?=&#x0002F;)", '<mo lspace="0" rspace="0">'),
)

log = get_plugin_logger("hooks")


def place(path):
    """Where the site has a file of the repository. Browsers show a licence if it ends in .txt."""
    return (PAGES | {"LICENSE": "LICENSE.txt"}).get(path, path.removeprefix("docs/"))


def plain_code(code):
    """A fence keeps only its language, and a bar loses the backslash that GitHub's tables need."""
    return FENCE_WORDS.sub(r"\1", code) if "\n" in code else code.replace("\\|", "|")


def on_files(files, config):
    for pattern in (*PAGES, *DOWNLOADS):
        for path in sorted(ROOT.glob(pattern)):
            uri = place(path.relative_to(ROOT).as_posix())
            files.append(File.generated(config, uri, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, page, config, files):
    """Points links at their places in the site."""
    folder = Path(page.file.abs_src_path).parent.relative_to(ROOT).as_posix()

    def moved(link):
        target = place(posixpath.normpath(posixpath.join(folder, link[0])))
        return posixpath.relpath(target, posixpath.dirname(page.file.src_uri) or ".")

    parts = CODE.split(markdown)
    parts[::2] = [LINK.sub(moved, prose) for prose in parts[::2]]
    parts[1::2] = map(plain_code, parts[1::2])
    return "".join(parts)


def on_page_content(content, page, config, files):
    """Turns mathematics into MathML, which a browser shows with no script."""

    def rendered(found):
        tag, latex = found[1], html.unescape(found[2])
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        if "\\" in mathml:
            log.warning(f"{page.file.src_uri} has a command that is not known, in {latex!r}")
        for pattern, replacement in SPACING:
            mathml = re.sub(pattern, replacement, mathml)
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return MATH.sub(rendered, content)
