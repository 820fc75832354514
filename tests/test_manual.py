"""The scripts and samples that users start from."""

import re
import runpy
from pathlib import Path

import pytest

pytestmark = pytest.mark.serial
ROOT = Path(__file__).parent.parent


def test_a_problem_file_runs_as_a_script(capsys):
    runpy.run_path(str(ROOT / "problems" / "distributed_control.py"), run_name="__main__")
    assert "objective 0.3635" in capsys.readouterr().out


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_the_samples_of_a_page_run(page, tmp_path, monkeypatch):
    """A page's samples go on from the README's, and the results that they make are converged."""
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for source in dict.fromkeys([ROOT / "README.md", page]):
        for sample in re.findall(r"```python\n(.*?)```", source.read_text(), re.DOTALL):
            exec(sample, namespace)
    assert namespace["result"].converged
