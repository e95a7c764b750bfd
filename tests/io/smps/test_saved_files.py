"""Files as people save them give the clean files' model, or a message that names the cause."""

import bz2
import gzip
import random
import re
import unicodedata
import warnings

import numpy as np
import pytest

from ooc_solver.errors import InputError, ModelWarning
from ooc_solver.io import text as text_module
from ooc_solver.io.smps import periods, read_smps, scenarios
from ooc_solver.model.classes import FIELDS
from ooc_solver.model.problem import Segment
from random_smps import RandomSmps
from smps_files import CORE, EXAMPLES, HYDRO, STOCH, TIME, mutate, numbers, read, save

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = numbers(read_smps(*(EXAMPLES / f"hydro.{suffix}" for suffix in ("cor", "tim", "sto"))))


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


def remarked(line):
    return f"{line}   $ a remark" if line.startswith(" ") else line


SPELLINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    **{
        name: lambda text, name=name: text.encode(name)
        for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "utf-16-be with a mark": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "crcrlf": lambda text: text.replace("\n", "\r\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip of utf-16 with crlf": lambda text: gzip.compress(text.replace("\n", "\r\n").encode("utf-16")),
    "lower case": str.lower,
    "title case": str.title,
    "tabs": lambda text: re.sub(" +", "\t", text),
    "single spaces": lambda text: re.sub(" +", " ", text),
    "no-break spaces": lambda text: text.replace(" ", "\xa0"),
    "trailing blanks": each_line(lambda line: line + " \t "),
    "no indentation": each_line(str.strip),
    "all indented": each_line(lambda line: "      " + line),
    "first line indented": lambda text: " " + text,
    "headers indented": lambda text: re.sub("\n(BOUNDS|PERIODS|BLOCKS|ENDATA)", r"\n  \1", text),
    "blank lines": each_line(lambda line: f"\n{line}\n  "),
    "comments": each_line(lambda line: f"* ENDATA\n{line}\n      * a note\n# another note"),
    "remarks": each_line(remarked),
    "no last newline": str.rstrip,
    "end mark of DOS": lambda text: text + "\x1a",
    "notes after ENDATA": lambda text: text + "Written in 1998.\n",
    "fortran": lambda text: text.replace(" 110.0", " 1.1D+02").replace(" 0.4", " 4d-1"),
    "signs": lambda text: text.replace(" 60.0", " +60.").replace(" -", " \u2212").replace(" 0.3", " .3"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("changed", [{0}, {1}, {2}, {0, 1, 2}], ids=["core", "time", "stoch", "all"])
def test_another_spelling_gives_the_same_model(tmp_path, spelling, changed):
    texts = [SPELLINGS[spelling](text) if at in changed else text for at, text in enumerate(HYDRO)]
    assert numbers(read(tmp_path, *texts)) == CLEAN


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "decomposed"])
def test_accented_names_match_across_encodings(tmp_path, encoding):
    core, time, stoch = (text.replace("WATER", "DÉBIT€").replace("SUMMER", "ÉTÉ") for text in HYDRO)
    core = unicodedata.normalize("NFD", core) if encoding == "decomposed" else core.encode(encoding)
    problem = read(tmp_path, core, time, stoch)
    assert numbers(problem) == CLEAN
    assert (problem.classes[1].name, problem.classes[1].rows.to_list()[0]) == ("ÉTÉ", "DÉBIT€2")


def test_a_code_page_that_cannot_be_matched_is_named(tmp_path):
    core, time, stoch = (text.replace("WATER", "ВОДА") for text in HYDRO)
    assert numbers(read(tmp_path, *(text.encode("cp1251") for text in (core, time, stoch)))) == CLEAN
    with pytest.raises(InputError, match=r"model\.tim, line 3: unknown row .* save them all as UTF-8"):
        read(tmp_path, core.encode("cp1251"), time, stoch)


def test_letter_case_is_not_guessed(tmp_path):
    with pytest.raises(InputError, match=r"unknown column 'fuel3'; .* could be 'Fuel3' or 'FUEL3'"):
        read(tmp_path, CORE.replace("FUEL2", "Fuel3"), stoch=STOCH.lower())


@pytest.mark.parametrize("at", range(3))
def test_a_missing_endata_alone_gets_a_warning(tmp_path, at):
    texts = list(HYDRO)
    texts[at] = texts[at].removesuffix("ENDATA\n")
    with pytest.warns(ModelWarning, match="no ENDATA"):
        assert numbers(read(tmp_path, *texts)) == CLEAN


@pytest.mark.parametrize("at", range(3))
def test_a_file_cut_anywhere_is_never_read_in_silence(tmp_path, at):
    texts, accepted = list(HYDRO), []
    for length in range(0, len(HYDRO[at]) - len("ENDATA\n"), 1 if at else 3):
        texts[at] = HYDRO[at][:length]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                read(tmp_path, *texts)
            except InputError as error:
                assert re.search(r"model\.\w+, line \d+: ", str(error))
                continue
        assert "no ENDATA" in str(caught[0].message)
        accepted.append(texts[at].rstrip() + "\n")
    assert all(HYDRO[at].startswith(text) for text in accepted)  # only whole lines


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("core", CORE[: CORE.index("    STORE3")]),
        ("core", CORE[: CORE.index("0.0\nENDATA")]),
        ("stoch", STOCH[: STOCH.rindex("    FUEL3")]),
        ("stoch", STOCH[: STOCH.rindex(" BL ")]),
        ("stoch", STOCH[: STOCH.index("INDEP")]),
        ("stoch", gzip.compress(STOCH.encode())[:-9]),
        ("stoch", STOCH.encode("utf-16")[:-21]),
    ],
    ids=["in COLUMNS", "in a number", "in a block", "an outcome", "all outcomes", "gzip", "utf-16"],
)
def test_a_cut_that_shows_is_refused_even_when_rescaling(tmp_path, name, text):
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path, **{name: text}, normalize=True)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "line 1: the core file is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", "line 3: a zero byte"),
        (b"<html>\n", "line 1: unknown section '<html>'"),
        (bz2.compress(CORE.encode()), "bzip2"),
        (b"NAME\n" + b"x" * 2**20, "line 2: longer than the limit of 65,536 characters"),
        (gzip.compress(b"*\n" * 2**22) * 100, "expands more than the limit of 500 times"),
    ],
    ids=["empty", "binary", "html", "bzip2", "long line", "gzip bomb"],
)
def test_what_is_no_model_is_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=rf"model\.cor.*{cause}"):
        read(tmp_path, content)


@pytest.mark.parametrize("core", [CORE, gzip.compress(CORE.encode())], ids=["plain", "gzip"])
def test_the_limit_on_size_counts_the_text(tmp_path, monkeypatch, core):
    monkeypatch.setattr(text_module, "MAX_FILE_BYTES", 1024)
    with pytest.raises(InputError, match=r"model\.cor: the text is larger than the limit of 1 KiB"):
        read(tmp_path, core)


def test_the_limits_on_periods_and_nodes(tmp_path, monkeypatch):
    monkeypatch.setattr(scenarios, "MAX_NODES", 3)
    with pytest.raises(InputError, match="nodes, beyond the limit of 3"):
        read(tmp_path, stoch="SCENARIOS\n SC A ROOT .5 SUMMER\n SC B ROOT .5 SUMMER\nENDATA")
    monkeypatch.setattr(periods, "MAX_PERIODS", 2)
    with pytest.raises(InputError, match="line 5: more periods than the limit of 2"):
        read(tmp_path)


class TestOneFile:
    def test_the_example_is_found_from_its_list_or_its_core(self):
        assert numbers(read_smps(EXAMPLES / "hydro.smps")) == CLEAN
        assert numbers(read_smps(str(EXAMPLES / "hydro.cor"))) == CLEAN

    @pytest.mark.parametrize(
        "listing",
        [
            "model.cor model.tim model.sto",
            "* the model\r\n\r\nmodel.sto\r\nmodel.cor\r\nmodel.tim\r\n",
            '\ufeff".\\MODEL.COR"\nModel.Tim\n{folder}/model.sto\n',
        ],
    )
    def test_a_list(self, tmp_path, listing):
        save(tmp_path, *HYDRO)
        (tmp_path / "list.smps").write_bytes(listing.format(folder=tmp_path).encode())
        assert numbers(read_smps(tmp_path / "list.smps")) == CLEAN

    @pytest.mark.parametrize(
        "text",
        [
            "".join(HYDRO),
            "".join("\ufeff" + text for text in HYDRO),
            "".join(HYDRO).replace("ENDATA\n", "", 2),
        ],
        ids=["plain", "marks", "one ENDATA"],
    )
    def test_the_three_in_a_row(self, tmp_path, text):
        (tmp_path / "whole.smps").write_bytes(text.encode())
        assert numbers(read_smps(tmp_path / "whole.smps")) == CLEAN

    def test_siblings_have_several_spellings(self, tmp_path):
        for name, text in zip(("a.1.mps.gz", "A.1.TIME", "a.1.stoch.gz"), HYDRO, strict=True):
            (tmp_path / name).write_bytes(gzip.compress(text.encode()))
        assert numbers(read_smps(tmp_path / "a.1.mps.gz")) == CLEAN
        (tmp_path / "a.1.sto").write_text(STOCH)
        with pytest.raises(InputError, match="its stoch file could be"):
            read_smps(tmp_path / "a.1.mps.gz")

    def test_a_core_alone_is_a_root_with_a_warning(self, tmp_path):
        with pytest.warns(ModelWarning, match="read as one node"):
            assert read_smps(*save(tmp_path, CORE)).first_nodes == (0, 1)

    def test_what_is_missing_is_named(self, tmp_path):
        core, time = save(tmp_path, CORE, TIME)
        (tmp_path / "list").write_text("model.cor\nmodel.tim\nmodel.sto\n")
        (tmp_path / "two").write_text(CORE + TIME)
        (tmp_path / "titled").write_text("My model\n" + CORE)
        (tmp_path / "model.py").write_text("import ooc_solver as ooc\n")
        for arguments, cause in (
            ([core], "but no stoch file"),
            ([core, time], "give the core, time and stoch files"),
            ([core, time, tmp_path / "absent"], "absent: no such file"),
            ([time], "belongs in a time file"),
            ([tmp_path], "not a regular file"),
            ([tmp_path / "list"], "line 3: there is no file 'model.sto'"),
            ([tmp_path / "two"], "the stoch file is empty"),
            ([tmp_path / "titled"], "line 1: expected an MPS section"),
            ([tmp_path / "model.py"], r"saved for the commands with model\.build"),
        ):
            with pytest.raises(InputError, match=cause):
                read_smps(*arguments)


def check_mutation(folder, seed):
    """Whether the mutated files gave a model, rather than an error."""
    rng = random.Random(seed)
    style = rng.choice(["laws", "scenarios", "example"])
    texts = list(HYDRO) if style == "example" else RandomSmps(seed % 97, style, seed % 2).files()
    for at in rng.choices(range(3), [2, 1, 3], k=rng.choice([1, 1, 2, 4])):
        texts[at] = mutate(rng, texts[at], " ".join(texts).split())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        try:
            problem = read(folder, *texts, normalize=seed % 3 == 0, relax=seed % 5 == 0)
        except InputError as error:
            assert re.search(r"model\.(cor|tim|sto), line \d+: ", str(error))
            return False
    for kind, c in enumerate(problem.classes):
        nodes = Segment(kind, 0, c.count)
        assert np.isfinite(problem.probabilities(nodes)).all()
        assert problem.parents(nodes).max() < problem.classes[max(c.parent, 0)].count
        assert not any(np.isnan(problem.vectors(nodes, name).table).any() for name in FIELDS)
    return True


@pytest.mark.parametrize("first", range(0, 1000, 200))
def test_a_mutated_file_gives_a_model_or_a_located_error(tmp_path, first):
    assert {check_mutation(tmp_path, seed) for seed in range(first, first + 200)} == {True, False}


def test_damaged_gzip_data_gives_the_model_or_an_error(tmp_path):
    packed = gzip.compress(STOCH.encode(), mtime=0)
    for at in range(len(packed)):
        try:
            assert (
                numbers(read(tmp_path, stoch=packed[:at] + bytes([packed[at] ^ 4]) + packed[at + 1 :]))
                == CLEAN
            )
        except InputError as error:
            assert "model.sto" in str(error)
