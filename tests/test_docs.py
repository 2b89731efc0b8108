"""The manual's code runs, and the package keeps the shape that the manual describes."""

import ast
import os
import re
from collections import defaultdict
from inspect import signature
from unittest.mock import patch

import matplotlib
import pytest
from helpers import ROOT
from manual import BLOCK, run_blocks
from torch import nn

import shm_torch

matplotlib.use("Agg")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PACKAGE = ROOT.joinpath(shm_torch.__file__).parent
OWN = ("self", "super()")  # through which a class reaches what its base gives it
SLOW = dict.fromkeys(
    ["README.md", "pytorch.md", "serving.md", "training.md"], pytest.mark.slow
)  # large imports


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=SLOW.get(page.name, ()))
        for page in PAGES
        if BLOCK.search(page.read_text())
    ],
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")  # the README reads its data
    with patch.dict(os.environ):
        namespace = run_blocks(page.read_text(), page.name)
    assert namespace.keys() & {"shm_torch", *shm_torch.__all__}


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), (file, anchor)


def test_the_reference_names_every_public_class_method_and_argument():
    reference = (ROOT / "docs/api.md").read_text()
    for name in shm_torch.__all__:
        public = getattr(shm_torch, name)
        own = [n for n in vars(public) if not n.startswith(("_", "set_", "get_", "extra_"))]
        own = [n for n in own if n == "forward" or not hasattr(nn.Module, n)]
        arguments = signature(public).parameters if name.startswith(("S", "pad")) else []
        arguments = [] if name in ("Solution", "Status") else arguments
        assert not [
            word for word in (name, *own, *arguments) if not re.search(rf"\b{word}\b", reference)
        ]


def test_imports_point_down_the_architectures_list():
    listing = re.search(r"```text\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.S)[1]
    order = [line.split()[0].removesuffix(".py").strip("/") for line in listing.splitlines()]
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in [node.module] if node.module else [alias.name for alias in node.names]:
                    assert order.index(name.split(".")[0]) > order.index(parts[0]), (path, name)


def test_no_folder_uses_anothers_private_names():
    defined, used = defaultdict(set), defaultdict(set)
    for path in PACKAGE.rglob("*.py"):
        folder = path.relative_to(PACKAGE).parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined[folder].add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined[folder].add(node.id)
            elif isinstance(node, ast.ImportFrom):
                used[folder] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                defined[folder].add(node.attr)
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) not in OWN:
                used[folder].add(node.attr)
    ours = set().union(*defined.values())
    foreign = {
        (folder, name)
        for folder, names in used.items()
        for name in (names & ours) - defined[folder]
        if re.match("_[a-zA-Z]", name)
    }
    named_by_old_pickles = {("legacy", "_load_header"), ("legacy", "_make_room")}
    assert foreign == named_by_old_pickles
