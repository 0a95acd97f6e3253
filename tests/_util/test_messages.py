"""A message reads as Python in Python, and names flags on the command line."""

import copy
import pickle
import warnings

import pytest
from hypothesis import given, strategies as st
from joblib import Parallel, delayed

import aa_cvx
from aa_cvx._util.checks import as_count
from aa_cvx._util.errors import DataWarning, InputError, as_input_errors, warn
from aa_cvx._util.messages import Message, marked, parameter, worded
from aa_cvx.cli.flags import FLAGS, in_flags
from aa_cvx.cli.main import COMMANDS, main

ADVICE = f"Raise {parameter('max_iter')}, or set {parameter('peel', 0.02)}."
IN_PYTHON, IN_FLAGS = "Raise max_iter, or set peel=0.02.", "Raise --max-iter, or set --peel 0.02."


@pytest.mark.parametrize(
    ("text", "python", "command"),
    [
        (ADVICE, IN_PYTHON, IN_FLAGS),
        (parameter("missing", "model"), "missing='model'", "--missing model"),
        (parameter("standardize", True), "standardize=True", "--standardize"),
        (parameter("isolate", False), "isolate=False", "--no-isolation"),
        (parameter("penalty", None), "penalty=None", "penalty=None"),
        (f"{parameter('X')} or {parameter('X')}", "X or X", "The table or the table"),
        (parameter("Each k"), "Each k", "Each k"),
        (worded("drop them", "use --skip-rows"), "drop them", "use --skip-rows"),
    ],
)
def test_each_reader_gets_their_own_spelling(text, python, command):
    error = InputError(text)
    assert (str(error), error.args, repr(error)) == (python, (python,), f"InputError({python!r})")
    assert in_flags(error) == command


def test_the_parameters_survive_copying_quoting_and_a_worker_process():
    error = InputError(ADVICE)
    for twin in pickle.loads(pickle.dumps(error)), copy.deepcopy(error), Message(error):
        assert (str(twin), in_flags(twin)) == (IN_PYTHON, IN_FLAGS)
    with pytest.raises(InputError) as caught, as_input_errors():
        raise InputError(f"It failed: {marked(error)}")
    assert in_flags(caught.value) == f"It failed: {IN_FLAGS}"
    with pytest.raises(InputError, match=r"^max_iter must be") as caught:
        Parallel(2)(delayed(as_count)(0, "max_iter") for _ in range(2))
    assert in_flags(caught.value).startswith("--max-iter must be")


def test_a_warning_has_both_spellings_and_is_filtered_by_its_plain_text():
    with pytest.warns(DataWarning) as caught:
        warn(ADVICE, DataWarning)
    assert (str(caught[0].message), in_flags(caught[0].message)) == (IN_PYTHON, IN_FLAGS)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "Raise max_iter")
        warn(ADVICE, DataWarning)


@given(st.text(st.characters(exclude_categories=["Cn"])) | st.sampled_from(["tol", r"\1 peel=2"]))
def test_a_users_text_is_never_changed(text):
    error = InputError(f"{text}: {ADVICE} {text}")
    assert str(error) == f"{text}: {IN_PYTHON} {text}"
    assert in_flags(error) == f"{text}: {IN_FLAGS} {text}"


def test_the_library_marks_its_parameters():
    with pytest.raises(InputError, match=r"^X has 3 rows.* lower n_folds\.$") as caught:
        aa_cvx.select_k([[0, 1], [1, 0], [1, 1]])
    assert in_flags(caught.value).startswith("The table has 3 rows")
    assert in_flags(caught.value).endswith("a lower --folds.")


def test_every_flag_that_a_message_can_name_exists(capsys):
    for command in COMMANDS:
        with pytest.raises(SystemExit):
            main([command, "--help"])
    assert set(FLAGS.values()) - set(capsys.readouterr().out.replace(",", " ").split()) == {
        "the table"
    }
