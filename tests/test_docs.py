"""Every code block that a reader sees is run: here, as a doctest, or by .ci/run."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def test_the_readme_example_rejects_outliers():
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    names = {}
    exec("".join(blocks), names)
    rejected = names["result"].outliers_a
    assert rejected.sum() == 10
    assert not names["plan"][rejected].any()
    assert names["entropic"][rejected].sum() == pytest.approx(10 / 510)


@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/*.rst")), ids=lambda page: page.stem)
def test_the_manual_has_no_code_block_but_doctests(page):
    blocks = r"^ *\.\. (code|sourcecode|literalinclude)|^(?! *\.\. ).*::$"
    assert not re.search(blocks, page.read_text("utf-8"), re.MULTILINE)
