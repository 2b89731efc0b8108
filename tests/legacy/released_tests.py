"""Run a release's own tests against today's code, as far as they use public names.

    python tests/legacy/released_tests.py 460279e -n 2 tests/estimators

What follows the commit goes to pytest. A test that touches a private name is skipped.
"""

import ast
import os
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import pytest

import shm_torch

HERE = Path(__file__).resolve().parent
FORMATS = {"653863b": 1, "460279e": 2, "d0629b5": 3}  # each release, and the format that it saved
PUBLIC = {  # in the last release
    "ConvergenceWarning",
    "Explanation",
    "SHMClassifier",
    "SHMEnsemble",
    "SHMHead",
    "SHMRegressionHead",
    "SHMStackingClassifier",
    "SHMStackingRegressor",
    "Solution",
    "Status",
    "SupportingHyperplaneLayer",
    "compiled_path",
    "pad_tasks",
    "plotting",
}

# Tests that fail with no program broken, by a part of their id, and why.
OUTGROWN = {
    "653863b": {
        "test_docs.py and not test_the_code_runs": "holds the release's docs to its own files",
        "test_messy_frames": "reads the private encoder_",
        "test_the_stored_planes_are_the_ones": "reads the private constant_",
        "test_set_values_are_used_as_given": "reads the private constant_",
        "test_a_refused_state_leaves_the_fit_whole": "expects to save format 1",
        "test_newer_pickles_are_refused": "takes format 2 for a newer one",
        "reordered_columns": "expects an error where the columns are matched by name",
        "test_second_derivatives_are_refused": "expects an error where they are computed",
        "test_under_a_memory_cap": "expects an error for a task that fits max_memory",
        "test_auto_uses_qpth_only_where": "expects the slower solver",
        "test_jobs_change_nothing": "expects the seed to shuffle the folds",
        "test_it_beats_logistic_stacking": "expects the search to pick one of two good gates",
        "test_scores_that_are_not_probabilities": "expects two fits to make the same mistakes",
    },
    "460279e": {
        "test_docs.py and not test_the_code_runs": "holds the release's docs to its own files",
        "test_released_programs.py": "needs the repository's history",
        "test_many_classes_and_rows_in_blocks": "patches the private BLOCK_ENTRIES",
        "test_a_refused_state_leaves_the_fit_whole": "expects to save format 2",
    },
    "d0629b5": {
        "test_docs.py and not test_the_code_runs": "holds the release's docs to its own files",
        "test_released_programs.py": "needs the repository's history",
        "test_a_refused_state_leaves_the_fit_whole": "expects to save format 3",
        "test_the_report_has_a_line_for_every_column": "expects a lone gap to get no flag",
        "optimism": "reads a note on optimism, of which held-out values no longer have any",
        "test_a_few_wild_targets_do_no_harm": "reads a note that is a warning now",
        "test_without_a_held_out_row_it_is": "expects the plain stack to ignore the folds",
        "test_bad_ids_are_refused_and_the_fit_stays and NA": "expects a query to refuse a gap",
    },
}


class Private:
    """Stands for a private name. Any use of it skips the test."""

    def __init__(self, name, **known):
        vars(self).update(known, _name=name)

    def _skip(self, *_, **__):
        pytest.skip(f"uses the private {self._name}", allow_module_level=True)

    def __getattr__(self, name):
        if name.startswith("_") or name == "pytestmark":  # pytest looks for these in everything
            raise AttributeError(name)
        self._skip()

    __call__ = __getitem__ = __iter__ = __setattr__ = __mro_entries__ = _skip


def stand_in(name, release):
    if name == "FORMAT":
        return FORMATS[release]
    if name == "qpth":
        return Private(name, available=lambda: find_spec("qpth") is not None)
    return getattr(shm_torch, name) if name in PUBLIC else Private(name)


def without_private_imports(source, release):
    """The source with stand-ins for its private imports, and the same line numbers."""
    lines = source.splitlines()
    for node in ast.walk(ast.parse(source)):
        module = node.module or "" if isinstance(node, ast.ImportFrom) else ""
        if module.startswith("shm_torch") and module != "shm_torch.plotting":
            names = [
                f"{n.asname or n.name} = stand_in({n.name!r}, {release!r})" for n in node.names
            ]
            line = "; ".join(["from released_tests import stand_in", *names])
            blanks = [""] * (node.end_lineno - node.lineno)
            lines[node.lineno - 1 : node.end_lineno] = [" " * node.col_offset + line, *blanks]
    return "\n".join(lines)


def run(release, *arguments):
    """pytest's exit code."""
    with tempfile.TemporaryDirectory() as folder:
        # Without the package, so that the tests can import only today's.
        archive = ["git", "archive", release, "--", ".", ":!shm_torch"]
        files = subprocess.run(archive, cwd=HERE.parents[1], capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=files.stdout, check=True)
        for path in Path(folder, "tests").rglob("*.py"):
            path.write_text(without_private_imports(path.read_text(), release))
        paths = os.pathsep.join(filter(None, [str(HERE), os.environ.get("PYTHONPATH")]))
        chosen = " and ".join(f"not ({test})" for test in OUTGROWN[release])
        command = [sys.executable, "-m", "pytest", "-q", "-o", "testpaths=tests", "-k", chosen]
        environment = os.environ | {"PYTHONPATH": paths}
        return subprocess.run([*command, *arguments], cwd=folder, env=environment).returncode


if __name__ == "__main__":
    sys.exit(run(*sys.argv[1:]))
