"""The package as a whole: its layers, its documents' examples, and its wheel."""

import ast
import re
import zipfile

import pytest

import decentorch as dt
from tests.common import ROOT, python

LAYERS = [  # imports point down this list
    "__main__ cli",
    "studies",
    "problems data files",
    "checkpoint optim",
    "algorithms",
    "gossip wire routing transport",
    "network graphs weights links topology spectra",
    "matrices atomic memory errors",
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_imports_point_down():
    depth = {name: index for index, layer in enumerate(LAYERS) for name in layer.split()}
    for path in set((ROOT / "decentorch").rglob("*.py")) - {ROOT / "decentorch/__init__.py"}:
        own = path.relative_to(ROOT).with_suffix("").parts[1]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("decentorch"):
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert depth[name] >= depth[own], f"{path} imports {name}"


def test_imports_are_light():
    check = "import sys; print(sorted({'torch', 'torchvision', 'matplotlib', 'tensorboard'} & set(sys.modules)))"
    assert python("-c", f"from decentorch import *; {check}") == "['torch']\n"
    assert python(
        "-c", f"from decentorch.cli import app; app(['train', '-h'], standalone_mode=False); {check}"
    ).endswith("[]\n")


def test_every_public_name_is_documented():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    public = {name: getattr(dt, name) for name in dt.__all__}
    for module in list(public.values()):
        public |= {name: getattr(module, name) for name in getattr(module, "__all__", [])}
    assert [name for name, value in public.items() if not value.__doc__ or not re.search(rf"[`.]{name}\b", text)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_documents_examples_run_and_their_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    exec(
        "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)), {"__name__": __name__}
    )  # fragments say ```py
    assert [link for link in re.findall(r"\]\((?!http)([^)#]+)", text) if not (page.parent / link).exists()] == []


def test_the_script_to_copy(mnist_folder, tmp_path):
    printed = python(ROOT / "scripts/train_mnist.py", cwd=tmp_path, DECENTORCH_DATA=mnist_folder)
    assert float(printed.split()[-1].rstrip("%")) >= 96


def test_the_wheel_is_typed_and_works_outside_the_checkout(tmp_path):
    python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site := tmp_path / "site")
    assert (site / "decentorch/py.typed").exists()
    code = "import decentorch.cli as cli; print(cli.__file__); cli.main()"
    printed = python(
        "-c", code, *"compare --algorithms abn --lr 0.1 --momentum 0.9".split(), cwd=tmp_path, PYTHONPATH=site
    )
    assert printed.startswith(str(site)) and "converged" in printed
