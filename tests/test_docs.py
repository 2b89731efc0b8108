"""The manual's code runs, and the package keeps the shape that the manual describes."""

import ast
import re
from inspect import signature

import matplotlib
import pytest
import torch
from helpers import ROOT

import shm_torch

matplotlib.use("Agg")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.M | re.S)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "manual"}
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        for block in BLOCK.findall(page.read_text()):
            exec(compile(block, page.name, "exec"), namespace)
    assert namespace.keys() & {*shm_torch.__all__}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_reference_names_every_public_class_method_and_argument():
    reference = (ROOT / "docs/api.md").read_text()
    for name in shm_torch.__all__:
        public = getattr(shm_torch, name)
        own = [n for n in vars(public) if not n.startswith(("_", "set_", "get_", "extra_"))]
        arguments = signature(public).parameters if name.startswith(("S", "pad")) else []
        arguments = [] if name in ("Solution", "Status") else arguments
        assert not [
            word for word in (name, *own, *arguments) if not re.search(rf"\b{word}\b", reference)
        ]


def test_imports_point_down_the_architectures_list():
    listing = re.search(r"```text\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.S)[1]
    order = [line.split()[0].removesuffix(".py").strip("/") for line in listing.splitlines()]
    package = ROOT.joinpath(shm_torch.__file__).parent
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in [node.module] if node.module else [alias.name for alias in node.names]:
                    assert order.index(name.split(".")[0]) > order.index(parts[0]), (path, name)
