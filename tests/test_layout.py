import ast
import re

import pytest

from tests.support.running import ROOT

FORBIDDEN = {
    "firmware": {"host_tools"},
    "drivers": {"host_tools", "firmware", "protocols"},
    "protocols": {"host_tools", "firmware", "drivers"},
}


@pytest.mark.parametrize("package", FORBIDDEN)
def test_imports_point_one_way_and_node_code_has_no_assert(package):
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            assert not isinstance(node, ast.Assert), path
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = (
                    [node.module]
                    if isinstance(node, ast.ImportFrom)
                    else [alias.name for alias in node.names]
                )
                assert not {name.partition(".")[0] for name in names} & FORBIDDEN[package], path


def test_links_between_the_pages_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
