"""The manual's code runs, prints what the manual shows, and names only what exists."""

import inspect
import re
import shlex
import shutil
import tomllib
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from traceback import walk_stack

import matplotlib
import numpy as np
import osqp
import pytest

import aa_cvx
from aa_cvx.backends import registry
from aa_cvx.cli.main import COMMANDS, build_parser, main
from aa_cvx.fitting import loop

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```(\S*)\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]?\d+)?)")
# The course's pages are made from its lessons, which tests/course runs.
FOLDERS = ROOT, ROOT / "docs", ROOT / "docs" / "reference"
PAGES = {
    path: path.read_text("utf-8") for folder in FOLDERS for path in sorted(folder.glob("*.md"))
}
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
EXTRAS = SETTINGS["project"]["optional-dependencies"]
# These take minutes or need a cluster, so they are only parsed. Tests of their own run them.
SLOW = {"compare", "reproduce", "--scheduler"}


def pages(words=""):
    return pytest.mark.parametrize(
        "page", [page for page, text in PAGES.items() if words in text], ids=lambda page: page.name
    )


def agree(shown, printed):
    """Compare outputs. Numbers may differ by 1%, or be rounding, and "..." stands for any end."""
    shown, dots, _ = " ".join(shown.split()).partition(" ...")
    expected, found = NUMBER.split(shown), NUMBER.split(" ".join(printed.split()))
    if dots:
        found = found[: len(expected)]
        found[-1] = found[-1][: len(expected[-1])]
    numbers = [[float(number) for number in parts[1::2]] for parts in (found, expected)]
    return found[::2] == expected[::2] and numbers[0] == pytest.approx(numbers[1], 0.01, 2e-5)


def command_lines(block):
    commands = re.split(r"\n|&&", block.strip())
    return [shlex.split(command.replace(".venv/bin/", ""), comments=True) for command in commands]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text("utf-8")), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.fixture
def workplace(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples" / "data", tmp_path / "examples" / "data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_registered", {})
    matplotlib.use("Agg")


@pages("```")
def test_the_code_on_a_page_runs_and_prints_what_is_shown(page, workplace, capsys):
    if "import dask" in PAGES[page]:
        pytest.importorskip("distributed")
    namespace = {"__name__": "__main__"}
    for language, block, shown in BLOCK.findall(PAGES[page]):
        assert language != "text", "Output must directly follow the block that prints it."
        if language == "python":
            exec(compile(block, page.name, "exec"), namespace)
        for program, *words in command_lines(block) if language == "sh" else []:
            if program == "aa-cvx" and SLOW.intersection(words):
                build_parser().parse_args(words)
            elif program == "aa-cvx":
                assert main(words) == 2 * ("error:" in shown), words
        printed = capsys.readouterr()
        assert not shown or agree(shown, printed.out or printed.err), printed.out or printed.err


def test_a_stale_output_would_be_noticed():
    assert agree("gap 1.2e-15, objective 6.05", "gap 3e-16,  objective 6.0501\n")
    assert agree("Certified: no ...", "Certified: no step gains 3%")
    assert not agree("objective 6.05", "objective 6.25")
    assert not agree("Certified ...", "Not certified.")
    assert not agree("1 row", "1 row\nand more")


@pages()
def test_scripts_extras_and_flags_exist(page, capsys):
    text = PAGES[page]
    for extras in re.findall(r'"\.\[([\w,]+)\]"', text):
        assert set(extras.split(",")) <= EXTRAS.keys()
    scripts = re.findall(r"\b(?:examples|docs|tests)/[\w/]+\.py", text)
    known = "".join((ROOT / script).read_text("utf-8") for script in scripts)
    for command in COMMANDS:
        with suppress(SystemExit):
            main([command, "--help"])
    flag = re.compile(r"(?<![\w-])--[a-z][\w-]+")
    ours = re.sub(r"^dask .*", "", text, flags=re.MULTILINE)
    assert set(flag.findall(ours)) <= {*flag.findall(known + capsys.readouterr().out), "--version"}


@pages()
def test_links_lead_somewhere(page):
    links = r'(?:\]\(|src=")(?!https?:)([^)#"\s]*)(?:#([^)]+))?'
    for name, anchor in re.findall(links, BLOCK.sub("", PAGES[page])):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_pages_that_the_source_names_exist():
    sources = [*ROOT.glob("aa_cvx/**/*.py"), *ROOT.glob("examples/**/*.py")]
    named = re.findall(r"docs/[\w/-]+\.md", "".join(path.read_text("utf-8") for path in sources))
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_picture_of_the_layers_has_the_order_that_is_enforced():
    bars = re.findall(r'"bold">(.*?)<', (ROOT / "docs/images/layers.svg").read_text("utf-8"))
    drawn = ", ".join(bars).replace(".py", "").split(", ")
    assert ["__main__", *drawn] == SETTINGS["tool"]["importlinter"]["contracts"][0]["layers"]


def test_the_api_pages_list_every_public_function_and_class():
    def members(module, without=()):
        return [getattr(module, name) for name in module.__all__ if name not in without]

    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/api/*.md"))
    listed = [getattr(aa_cvx, name) for name in re.findall(r"autoclass:: aa_cvx\.(\w+)\n", text)]
    for name, without in re.findall(r"automodule:: (\S+)\n(?: +:exclude-members: (.*))?", text):
        listed += members(import_module(name), without.split(", "))
    packages = [aa_cvx, *filter(inspect.ismodule, members(aa_cvx))]
    public = [item for package in packages for item in members(package) if callable(item)]
    assert [item for item in public if item not in listed] == []


def test_the_loop_that_is_shown_is_the_one_that_runs():
    (shown,) = re.findall(r"```py\n(.*?)```", PAGES[ROOT / "docs/algorithm.md"], re.DOTALL)
    functions = loop.descend, loop.iterate, loop.move_archetypes
    assert shown == "\n\n".join(map(inspect.getsource, functions))


def test_the_way_of_a_b_step_is_the_stack_under_osqp(monkeypatch):
    def noted(*arguments, **settings):
        codes = [frame.f_code for frame, _ in walk_stack(inspect.currentframe())][::-1]
        ours = [code for code in codes if Path(code.co_filename).is_relative_to(package)]
        stacks.append(
            [(c.co_qualname, Path(c.co_filename).relative_to(package).as_posix()) for c in ours]
        )
        return run_osqp(*arguments, **settings)

    run_osqp, stacks, package = osqp.OSQP.solve, [], Path(aa_cvx.__file__).parent
    monkeypatch.setattr(osqp.OSQP, "solve", noted)
    aa_cvx.ArchetypalAnalysis(3, random_state=0).fit(np.random.default_rng(0).normal(size=(40, 3)))
    page = PAGES[ROOT / "docs/architecture.md"]
    assert re.findall(r"^\| \d+ \| `(\S+)`[^|]*\| `(\S+)`", page, re.MULTILINE) in stacks
