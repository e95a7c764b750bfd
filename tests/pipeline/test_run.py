"""`ooc-solver run`."""

import codecs
import csv
import inspect
import json
import random
import shutil
import unicodedata

import pytest

import ooc_solver as ooc
from cases.support import REPOSITORY, network
from mutations import mutated
from ooc_solver.cli import generating
from ooc_solver.pipeline import schema, summary
from ooc_solver.pipeline.config import read_config
from ooc_storage import locate
from oracle import reference

NETWORK = """
[generate]
model = "snd"
stages = 2
branches = 3
operational = 3
plants = 4
suppliers = 8
customers = 12
"""
HYDRO = """# Modèle hydraulique
[import]
core = 'mes données/hydro été.cor'
time = 'mes données/hydro été.tim'
stoch = 'mes données/hydro été.sto'

[output]
folder = 'mes résultats'
"""


@pytest.mark.slow
def test_a_sweep_runs_every_combination(run, tmp_path):
    done = run(NETWORK + '[export]\n[sweep]\ngenerate.seed = [0, 1]\n"solve.linking" = ["tree", "pcg"]')
    assert done.code == 0
    with (tmp_path / "job-output" / "summary.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [(row["generate.seed"], row["linking"]) for row in rows] == [
        (seed, linking) for seed in "01" for linking in ("tree", "pcg")
    ]
    for row in rows:
        optimum = reference(network(seed=int(row["generate.seed"])))[1]
        assert float(row["objective"]) == pytest.approx(optimum, rel=1e-5) and row["verified"] == "true"
        assert ooc.open_result(row["result"]).objective == float(row["objective"])
        assert ooc.solve(row["export"]).objective == pytest.approx(optimum, rel=1e-5)
    assert [len({row[key] for row in rows}) for key in ("problem", "export", "result")] == [2, 2, 4]


@pytest.mark.parametrize("is_remote", [False, True])
@pytest.mark.slow
def test_a_second_run_skips_what_is_finished_and_resumes_the_rest(run, request, tmp_path, is_remote):
    folder = request.getfixturevalue("bucket") if is_remote else tmp_path / "out"
    text = f"{NETWORK}[sweep]\nsolve.tol = [0.1, 1e-8]\n[output]\nfolder = '{folder}'\n"
    text += "summary = 'all.jsonl'\nevents = 'events.jsonl'\n[solve]\nscratch = 'scratch'\n"
    limit = ooc.solve(network(), tol=0.1).iterations
    first = run(f"{text}max_iterations = {limit}")
    assert first.code == 4 and [row["status"] for row in first.json["runs"]] == ["optimal", "iteration_limit"]
    (tmp_path / "events.jsonl").unlink()
    second = run(f"{text}memory = '2GiB'")
    rough, fine = second.json["runs"]
    assert second.code == 0 and rough == first.json["runs"][0]
    assert (fine["resumed_from"], fine["verified"]) == (limit, True)
    events = [json.loads(line) for line in (tmp_path / "events.jsonl").read_text().splitlines()]
    assert {event["run"] for event in events if event["event"] in ("iteration", "verification")} == {
        fine["run"]
    }
    assert list(map(json.loads, locate(folder).read("all.jsonl").splitlines())) == [rough, fine]
    assert run(text).json == second.json and not list((tmp_path / "scratch").iterdir())


def test_a_refused_run_does_not_end_the_sweep(run):
    done = run(NETWORK + "[sweep]\nsolve.memory = ['1MiB', '1GiB']")
    assert done.code == 2 and [row["status"] for row in done.json["runs"]] == ["refused", "optimal"]
    assert "the least that would do" in done.json["runs"][0]["message"]


def test_a_result_that_does_not_verify_fails_the_pipeline(run):
    assert run(NETWORK + "[solve]\ntol = 0.01").code == 0
    done = run(NETWORK + "[solve]\ntol = 0.01\n[verify]\ntol = 1e-12")
    assert done.code == 1 and done.json["runs"][0]["verified"] is False


def test_a_store_can_be_the_source(run, tmp_path):
    ooc.write_problem(network(), tmp_path / "stored")
    (row,) = run("[problem]\nstore = 'stored'\n[verify]\nenabled = false").json["runs"]
    assert row["objective"] == pytest.approx(reference(network())[1], rel=1e-5) and row["verified"] is None


def test_a_folder_with_other_things_is_refused(run, tmp_path):
    done = run(NETWORK, "--output", tmp_path)
    assert done.code == 2 and "not empty" in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["job.toml"]


def copy_hydro(hydro, folder, form="NFC"):
    (folder := folder / unicodedata.normalize(form, "mes données")).mkdir()
    for file in hydro:
        shutil.copy(file, folder / unicodedata.normalize(form, f"hydro été{file.suffix}"))
    return folder


SAVED = {
    "byte-order mark": codecs.BOM_UTF8 + HYDRO.encode(),
    "Notepad's Unicode": HYDRO.replace("\n", "\r\n").encode("utf-16"),
    "big-endian": HYDRO.encode("utf-16-be"),
    "Windows-1252 and backslashes": HYDRO.replace("/", "\\").replace("\n", "\r\n").encode("cp1252"),
    "accents apart": unicodedata.normalize("NFD", HYDRO).encode(),
}


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.slow
def test_a_config_runs_however_it_was_saved(run, hydro, tmp_path, way):
    copy_hydro(hydro, tmp_path, "NFD" if way == "accents apart" else "NFC")
    (saved,) = run(SAVED[way]).json["runs"]
    shutil.rmtree(tmp_path / "mes résultats")
    (clean,) = run(HYDRO).json["runs"]
    assert [saved[key] for key in ("run", "result", "objective")] == [
        clean[key] for key in ("run", "result", "objective")
    ]
    assert saved["objective"] == pytest.approx(reference(ooc.read_smps(*hydro))[1], rel=1e-5)


def test_an_edited_file_is_solved_anew(run, hydro, tmp_path):
    core = copy_hydro(hydro, tmp_path) / "hydro été.cor"
    (first,) = run(HYDRO).json["runs"]
    lines = core.read_text().splitlines()
    place = lines.index("COLUMNS") + 1
    words = lines[place].split()
    lines[place] = "    " + "  ".join([*words[:2], str(float(words[2]) + 1), *words[3:]])
    core.write_text("\n".join(lines))
    (second,) = run(HYDRO).json["runs"]
    assert second["objective"] != first["objective"]
    assert ooc.open_result(first["result"]).objective == first["objective"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[solve]\nmemroy = '1GiB'", "line 4: [solve] has no key 'memroy'; the nearest is 'memory'"),
        ("[solve]\ntime-limit = 5", "line 4: [solve] has no key 'time-limit'; the nearest is 'time_limit'"),
        ("stage = 3", "line 3: [generate] has no key 'stage'; the nearest is 'stages'"),
        ("[Solver]", "line 3: there is no table [Solver]; the nearest is [solve]"),
        ("[sweep]\nsolve.toll = [1]", "line 4: [solve] has no key 'toll'; the nearest is 'tol'"),
        ("[sweep]\nmemory = [1]", "line 4: a swept key names its table too, as in solve.memory"),
        ("[sweep]\nsolve.tol = 0.1", "line 4: solve.tol in [sweep] must be a list"),
        ("[sweep]\nsolve.tol = [0.1, 0.1]", "repeats a value"),
        ("[sweep]\nsolve.tol = [0.1, 2]", "line 4: in [solve], tol must be a number between 0 and 1"),
        (f"[sweep]\ngenerate.seed = {[*range(101)]}\ngenerate.stages = {[*range(101)]}", "10,201 runs"),
        ("stages = '3'", "line 3: stages in [generate] should be a valid integer, not '3'"),
        ("[solve]\n\nmemory = 'lots'", "line 5: in [solve],"),
        ("[import]\ncore = 'a'", "line 3: a config needs just one of"),
        ("[output]\nsummary = 'a.xlsx'", "ends in .csv or .jsonl"),
        (
            '[output]\nfolder = "C:\\Users"',
            "line 4: Invalid hex value; put a path with backslashes in single",
        ),
        ('[output]\nfolder = "a\\new"', "line 4: folder in [output] is empty or holds a control character"),
        ("[output]\nfolder = 'C:\\Users'", "Windows drive"),
        ("[output]\nfolder = \u201ca\u201d", "straight quotes"),
    ],
    ids=range(18),
)
def test_a_fault_is_named_before_any_work(run, tmp_path, text, message):
    done = run(f'[generate]\nmodel = "rm"\n{text}')
    assert done.code == 2 and "job.toml" in done.stderr and message in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["job.toml"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "needs just one of"),
        ("tol = 1", "the nearest is 'tol' in [solve]"),
        ("[generate]\nmodle = 'rm'\nproducts = 8", "has no key 'modle'; the nearest is 'model'"),
        ("[generate]\nmodel = 'SND'\nplants = 8", "'snd', 'rm', 'inventory' or 'portfolio', not 'SND'"),
        ("[import]\ncore = 'a.cor'", "line 2: there is no file"),
    ],
)
def test_a_missing_source_is_named(run, text, message):
    done = run(text)
    assert done.code == 2 and message in done.stderr


@pytest.mark.parametrize("path", sorted((REPOSITORY / "configs").rglob("*.toml")), ids=lambda path: path.stem)
def test_the_examples_are_valid(path):
    data = REPOSITORY.parent / "shared" / "smps" if "--data" in path.read_text() else None
    if data and not data.is_dir():
        pytest.skip("the public instances are absent")
    assert read_config(str(path), data and str(data)).jobs


def test_the_keys_are_the_flags():
    for name, model in schema.MODELS.items():
        flags = generating.generate.commands[name].make_context(name, ["store"]).params
        defaults = model(model=name).model_dump(exclude={"model"})
        assert set(flags) - set(defaults) == {"store", "overwrite"}
        assert all(value is False or flags[key] == value for key, value in defaults.items())
    own = {"problem", "out", "resume", "overwrite", "normalize", "relax", "events", "callback", "verbose"}
    own |= {"risk"}  # a table of its own
    assert set(schema.SolveTable.model_fields) == set(inspect.signature(ooc.solve).parameters) - own


def test_text_stays_text_in_a_spreadsheet():
    row = {"a": "=1+1", "b": " @x", "c": -1.5, "d": 'x,"y"\nz', "e": None}
    cells = list(csv.reader(summary.encode([row], "a.csv").decode().splitlines(keepends=True)))[1]
    assert cells == ["'=1+1", "' @x", "-1.5", 'x,"y"\nz', ""]


def test_a_mutated_config_gives_jobs_or_an_error_that_names_it(tmp_path):
    clean = (
        f"{NETWORK}[solve]\nmemory = '1GiB'\n[risk]\nmeasure = 'ecvar'\n[sweep]\nrisk.gamma = [0.25, 0.5]\n"
    )
    outcomes = set()
    for seed in range(200):
        (tmp_path / "job.toml").write_bytes(mutated(random.Random(seed), clean).encode())
        try:
            outcomes.add(bool(read_config(str(tmp_path / "job.toml"), None).jobs))
        except ooc.InputError as error:
            assert "job.toml" in str(error)
            outcomes.add(False)
    assert outcomes == {True, False}
