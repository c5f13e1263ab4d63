"""Run the Python examples in README.md and docs/.

The blocks of a page run in order, in one namespace. A block with ``>>>`` prompts is a doctest, so
its output is compared; any other must run without an error or a warning. A block that opens with
``python notest`` is left out.
"""

import doctest
import re
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
FENCE = re.compile(r"^ *```([^\n]*)\n(.*?)^ *``` *$", re.MULTILINE | re.DOTALL)


def examples(text):
    """Yield each example with the number of lines before it."""
    for match in FENCE.finditer(text):
        label, code = match[1].split(), textwrap.dedent(match[2])
        if "notest" not in label and (label[:1] in (["python"], ["pycon"]) or is_doctest(code)):
            yield text.count("\n", 0, match.start(2)), code


def is_doctest(code):
    return re.search(r"^>>> ", code, re.MULTILINE) is not None


def count_failures(page):
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    namespace = {"__name__": "__main__"}
    for line, code in examples(page.read_text(encoding="utf-8")):
        if is_doctest(code):
            test = doctest.DocTestParser().get_doctest(code, namespace, page.name, str(page), line)
            runner.run(test, clear_globs=False)
            namespace = test.globs
        else:
            # The padding makes a traceback point at the page's own lines.
            exec(compile("\n" * line + code, str(page), "exec"), namespace)
    return runner.failures


PAGES = [
    page
    for page in sorted([*ROOT.glob("README.md"), *ROOT.glob("docs/**/*.md")])
    if any(examples(page.read_text(encoding="utf-8")))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    assert count_failures(page) == 0


@pytest.mark.parametrize(("shown", "failures"), [(2, 0), (3, 1)])
def test_output_is_compared_across_blocks(tmp_path, shown, failures):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nx = 1\n```\n"
        "```sh\nmake test\n```\n"
        "```python notest\nx = 5\n```\n"
        f"```pycon\n>>> x + 1\n{shown}\n```\n"
    )
    assert count_failures(page) == failures
