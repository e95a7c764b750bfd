"""Solves on a cluster of two worker processes."""

import os
import pickle
import signal
import sys
import time
from dataclasses import replace

import numpy as np
import psutil
import pytest
from distributed import Client

import networks
import ooc_solver as ooc
from blocks import structured
from cases.support import network, newsvendor_nodes, proven, solved
from ooc_solver.model.nodes import Node, from_nodes
from ooc_solver.runtime import plan
from ooc_solver.runtime.cluster import actors, connection, executor
from ooc_solver.runtime.cluster.executor import ClusterExecutor
from ooc_solver.runtime.log import Log
from ooc_solver.solver import sampled_start, session
from ooc_solver.solver.checkpoint import Checkpoints
from ooc_storage import Folder, locate
from reducible import plant
from trees import random_tree


def chain(length):
    """So many classes of one node that a result packs them."""
    nodes = [Node("n0", cost=[1.0], W=[[1.0]], row_lower=[1.0])]
    for n in range(1, length):
        nodes.append(Node(f"n{n}", f"n{n - 1}", 1.0, cost=[1.0], W=[[1.0]], T=[[-0.5]], row_lower=[n % 3]))
    return from_nodes(nodes)


PCG = dict(linking="pcg", presolve=False)
BOOKED = [dict(name=f"sold {n}", columns={f"bookings_{n}*": 1}, upper=9) for n in (1, 2)]
RISK = dict(measure="ecvar", expectation=dict(name="all", columns={"*": 1}, upper=1e4))
CASES = {
    "multi-horizon": (network, {}),
    "presolved": (lambda: ooc.generate_rm(3, 2, 24, 4), {}),
    "fixed states": (lambda: plant(0), {}),
    "cut": (lambda: structured.tree(0, "everything"), {}),
    "merged": (lambda: chain(120), {}),
    "uneven and quadratic": (lambda: random_tree(3, quadratic=True), {}),
    "risk": (network, dict(risk=RISK)),
    "risk with pcg": (
        lambda: ooc.generate_rm(3, 2, 24, 4),
        dict(risk=dict(expectation=BOOKED), linking="pcg"),
    ),
    "condensed": (network, PCG),
    "coupled": (lambda: ooc.generate_inventory(3, 2, 140), PCG),
    "tridiagonal": (
        lambda: ooc.generate_inventory(2, 2, 260, 0),
        PCG | dict(preconditioner="tridiagonal", pcg_schedule=(0.3, 1, 0.3), max_iterations=2),
    ),
}


def is_clean(client):
    """No actor, task or file of a solve is left on the workers."""

    def leftovers(dask_worker):
        files = [name for name in os.listdir(dask_worker.local_directory) if name.startswith("ooc")]
        return [*dask_worker.state.actors, *dask_worker.state.tasks, *files]

    for _ in range(200):
        if not any(client.run(leftovers).values()):
            return True
        time.sleep(0.05)
    return False


def kill_one(client):
    os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)


@pytest.fixture
def calls(monkeypatch):
    """The names of the workers' methods that the driver calls, and "borrow" for each record that it reads."""
    found, ask, borrow = [], ClusterExecutor._ask, actors.Actors.borrow

    def noted(name, usual):
        return lambda self, *given: found.append(name or given[0][0].__name__) or usual(self, *given)

    monkeypatch.setattr(ClusterExecutor, "_ask", noted("", ask))
    monkeypatch.setattr(actors.Actors, "borrow", noted("borrow", borrow))
    return found


@pytest.fixture
def notes(monkeypatch):
    found = []
    monkeypatch.setattr(Log, "note", lambda _, text: found.append(text))
    return found


@pytest.fixture
def no_timed_checkpoints(monkeypatch):
    monkeypatch.setattr(Checkpoints, "is_due", lambda *_: False)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_the_answer_is_that_of_the_threads(client, case, monkeypatch):
    make, options = CASES[case]
    if case == "cut":
        structured.force_cuts(monkeypatch)
    if case in ("presolved", "condensed"):  # one worker then calls the other
        monkeypatch.setattr(actors, "FEW_WORKERS", 1)
    if case == "coupled":  # its resident arrays then travel in several rounds
        monkeypatch.setattr(executor, "EXCHANGE_BYTES", 2**13)
    threaded = ooc.solve(make(), threads=2, **options)
    result = ooc.solve(make(), scheduler=client, **options)
    assert bool(result.history.plan["blocks"]) == (case in ("cut", "merged"))
    assert (result.status, result.iterations) == (threaded.status, threaded.iterations)
    assert result.objective == pytest.approx(threaded.objective, rel=1e-9)
    assert dict(result.root.values) == pytest.approx(dict(threaded.root.values), rel=1e-5, abs=1e-5)
    assert result.status != "optimal" or ooc.verify(make(), result).ok
    assert is_clean(client)


@pytest.mark.slow
def test_vectors_stay_on_the_workers_and_answers_repeat(client, tmp_path, monkeypatch, calls):
    """In memory, then with calls that go through the scheduler, then on the workers' disks."""
    seen, problem = set(), network(stages=3, branches=2)

    def look(_):
        seen.update(path.name for path in tmp_path.glob("shared/*/run-*/*"))

    monkeypatch.setattr(Checkpoints, "is_due", lambda *_: len(calls) < 12)
    options = dict(scheduler=client, scratch=tmp_path / "shared", callback=look, max_iterations=4)
    first = ooc.solve(problem, out=tmp_path / "first", **options)
    assert seen == {"chunks", "scaling", "saved-0", "saved-1"}
    assert {"save", "sweep", "collect"} <= set(calls) and "borrow" not in calls

    monkeypatch.setattr(actors.Actors, "_choose_route", lambda _: None)
    second = ooc.solve(problem, overwrite=True, **options)
    assert (second.objective, second.gap) == (first.objective, first.gap)

    usual = plan.Planner.plan
    monkeypatch.setattr(plan.Planner, "plan", lambda *given: replace(usual(*given), budget=0))
    third = ooc.solve(problem, overwrite=True, **options)
    assert third.bytes_read > 10 * first.bytes_read and is_clean(client)
    assert third.objective == pytest.approx(first.objective, rel=1e-12)


@pytest.mark.parametrize("kind", ["stored", "in memory", "that cannot be sent"])
@pytest.mark.slow
def test_a_warm_start(client, tmp_path, calls, kind):
    problem = ooc.generate_rm(3, 2, 24, 4)
    earlier = ooc.solve(problem, out=tmp_path / "earlier" if kind == "stored" else None)
    earlier = pickle.loads(pickle.dumps(earlier)) if kind == "in memory" else earlier
    threaded = ooc.solve(problem, warm_start=earlier)
    result = ooc.solve(problem, warm_start=earlier, scheduler=client)
    assert result.iterations == threaded.iterations < earlier.iterations
    assert result.objective == pytest.approx(threaded.objective, rel=1e-9)
    assert (calls[0] == "take_record") == (kind == "that cannot be sent")


@pytest.mark.slow
def test_the_workers_solve_the_sample_and_again_after_a_loss(client, monkeypatch, calls, notes):
    monkeypatch.setattr(sampled_start, "LEAST_COLUMNS", 0)
    problem = network(stages=3, branches=5, operational=2)
    threaded = ooc.solve(problem, max_iterations=1)
    failures = fail_in(monkeypatch, "release_buffers", 3, spared=2)  # the first one after the sample's
    result = ooc.solve(problem, scheduler=client, max_iterations=1)
    assert len(failures) == 3 and sum("from a sample" in note for note in notes) == 3
    assert calls.count("collect") == 3 and "borrow" not in calls
    assert result.objective == pytest.approx(threaded.objective, rel=1e-8)


@pytest.mark.slow
def test_a_stop_in_mid_pass_leaves_a_checkpoint(client, tmp_path, monkeypatch):
    passes, wait = [], actors._wait

    def interrupted(loop, pending, look):
        passes.append(None)
        if len(passes) == 20:
            signal.raise_signal(signal.SIGTERM)
            look(0)
        return wait(loop, pending, look)

    monkeypatch.setattr(actors, "_wait", interrupted)
    result = ooc.solve(network(), scheduler=client, scratch=tmp_path)
    assert result.status == "interrupted" and np.isfinite(result.objective)
    assert solved(network(), scratch=tmp_path, resume=True).resumed_from == result.iterations > 0


@pytest.mark.slow
def test_the_command_takes_an_address_and_files(client, cli, hydro):
    done = cli("solve", *hydro, "--scheduler", client.scheduler.address, "--json")
    assert done.json["objective"] == pytest.approx(ooc.solve(hydro).objective, rel=1e-9)
    assert "in each of 2 worker(s)" in done.stderr


@pytest.mark.slow
def test_threads_and_a_cluster_resume_each_other(client, tmp_path):
    ooc.write_problem(network(), store := tmp_path / "problem")
    options = dict(out=tmp_path / "result", resume=True, tol=1e-8)
    ooc.solve(store, max_iterations=3, **options)
    assert ooc.solve(store, max_iterations=6, scheduler=client, **options).resumed_from == 3
    assert solved(network(), **options).resumed_from == 6


@pytest.mark.slow
def test_a_model_with_no_solution_gets_its_certificate(client, monkeypatch, no_timed_checkpoints):
    """The second copy that the workers save is of the proof."""
    failures = fail_in(monkeypatch, "save", 2, spared=1)
    root, first, second = newsvendor_nodes([0.5, 0.5], [10, 20])
    proven(from_nodes([root, first, replace(second, lower=[30.0])]), "infeasible", scheduler=client)
    assert len(failures) == 2


@pytest.mark.slow
def test_workers_share_a_bucket(client, bucket):
    ooc.write_problem(problem := network(branches=1, operational=2), f"{bucket}/problem")
    options = dict(max_iterations=2, out=f"{bucket}/result", scratch=f"{bucket}/scratch")
    result = ooc.solve(f"{bucket}/problem", scheduler=client, **options)
    assert result.objective == pytest.approx(ooc.solve(problem, max_iterations=2).objective, rel=1e-9)
    assert locate(bucket).exists("scratch/ooc-solver-checkpoint/checkpoint.json")


@pytest.mark.slow
def test_a_lost_worker_costs_the_iterations_since_the_checkpoint(client, monkeypatch, notes):
    """There is no folder of the user's. The replacement takes part from the next checkpoint on."""
    shown = []
    monkeypatch.setattr(actors, "FEW_WORKERS", 1)

    def watch(event):
        if event["event"] == "iteration":
            shown.append(event["iteration"])
            if shown == [0, 1, 2, 3, 4, 5]:
                kill_one(client)
            elif len(shown) == 7:
                client.wait_for_workers(2)

    monkeypatch.setattr(Checkpoints, "is_due", lambda *_: len(shown) == 2)
    result = solved(network(), scheduler=client, callback=watch)
    assert shown[:11] == [0, 1, 2, 3, 4, 5, 2, 3, 4, 4, 5]
    assert "from iteration 2" in notes[-2] and "1 worker(s) joined" in notes[-1]
    assert [row["iteration"] for row in result.history.iterations] == list(range(result.iterations + 1))
    assert is_clean(client)


def fail_in(monkeypatch, method, times, spared=0):
    """Calls of one method of the workers end as if a worker had been lost."""
    usual, failures = ClusterExecutor._ask, []

    def ask(self, common, *others):
        replies = usual(self, common, *others)
        if common[0].__name__ == method and len(failures) < times:
            failures.append(method)
            if len(failures) > spared:
                raise executor.WorkersChangedError("a worker was lost")
        return replies

    monkeypatch.setattr(ClusterExecutor, "_ask", ask)
    return failures


@pytest.mark.parametrize("method", ["sweep", "collect"], ids=["the check", "saving"])
@pytest.mark.slow
def test_a_loss_at_the_end_and_before_any_checkpoint(
    client, tmp_path, monkeypatch, no_timed_checkpoints, method
):
    failures = fail_in(monkeypatch, method, 1)
    solved(ooc.generate_rm(2, 2, 6, 2), scheduler=client, out=tmp_path / "result")
    assert failures


@pytest.mark.slow
def test_losses_without_progress_fail_the_run(client, monkeypatch):
    monkeypatch.setattr(session, "MOST_LOSSES", 1)
    fail_in(monkeypatch, "run_pass", 9)
    with pytest.raises(ooc.StorageError, match="2 losses since iteration 0"):
        ooc.solve(network(), scheduler=client)


@pytest.mark.slow
def test_memory_stays_flat_over_200_passes(client, monkeypatch):
    """Each pass sends a megabyte to the workers. The scheduler is in this process."""
    processes = [psutil.Process(number) for number in (None, *client.run(os.getpid).values())]
    samples, sweep = [], ClusterExecutor.run

    def sampled(run, work):
        samples.append([process.memory_info().rss for process in processes])
        if len(samples) > 230:
            raise InterruptedError
        return sweep(run, work)

    monkeypatch.setattr(ClusterExecutor, "run", sampled)
    with pytest.raises(InterruptedError):
        ooc.solve(ooc.generate_inventory(3, 4, 3000), scheduler=client, preconditioner="tridiagonal", **PCG)
    assert max(late - early for early, late in zip(samples[30], samples[230], strict=True)) < 40 * 2**20


def test_places_that_a_worker_cannot_see(client, tmp_path, calls):
    def move_elsewhere(root):
        usual = Folder.__init__

        def elsewhere(folder, location, traffic=None):
            usual(folder, str(location).replace(root, f"{root}/another-machine", 1), traffic)

        Folder.__init__, Folder.usual = elsewhere, usual

    worker, events = [min(client.nthreads())], []
    ooc.write_problem(network(), tmp_path / "problem")
    client.run(move_elsewhere, str(tmp_path), workers=worker)
    try:
        with pytest.raises(ooc.RefusedError, match=f"{worker[0]} does not share the scratch"):
            ooc.solve(network(), scheduler=client, scratch=tmp_path / "scratch", callback=events.append)
        with pytest.raises(ooc.RefusedError, match=f"{worker[0]} cannot see the problem"):
            ooc.solve(tmp_path / "problem", scheduler=client)
        shared = tmp_path.with_name(f"shared-{tmp_path.name}")
        solved(ooc.generate_rm(2, 2, 6, 2), scheduler=client, scratch=shared, out=tmp_path / "result")
        assert "borrow" in calls and "collect" not in calls  # the driver saves
    finally:
        client.run(lambda: setattr(Folder, "__init__", Folder.usual), workers=worker)
    assert [event["event"] for event in events] == ["error"] and not os.listdir(tmp_path / "scratch")


def test_what_a_killed_solve_left_on_the_workers_is_dropped(client, monkeypatch):
    monkeypatch.setattr(actors.Actors, "_tell", lambda *_: None)
    ooc.solve(network(), scheduler=client, max_iterations=0)
    assert is_clean(client)


def test_workers_too_small_for_one_task_are_refused(start_cluster, cli, hydro):
    with start_cluster(1, memory_limit="300MiB") as cluster:
        done = cli("solve", *hydro, "--scheduler", cluster.scheduler_address)
    assert done.code == 2 and "memory limit of 300 MiB is too small" in done.stderr


@pytest.mark.slow
def test_losing_every_worker_fails_the_run_and_spares_the_checkpoint(start_cluster, monkeypatch, tmp_path):
    monkeypatch.setattr(connection, "WORKERLESS_SECONDS", 1)
    monkeypatch.setattr(Checkpoints, "is_due", lambda *_: True)
    with start_cluster(1) as cluster, Client(cluster, set_as_default=False) as client:

        def dismiss(event):
            if event["event"] == "iteration" and event["iteration"] == 2:
                cluster.scale(0)
                cluster.sync(cluster._correct_state)

        with pytest.raises(ooc.StorageError, match="no worker"):
            ooc.solve(network(), scheduler=client, scratch=tmp_path, callback=dismiss)
    assert solved(network(), scratch=tmp_path, resume=True).resumed_from == 2


@pytest.mark.parametrize("scheduler", [17, "", "nonsense://127.0.0.1:1"])
def test_a_bad_scheduler_is_refused(scheduler):
    with pytest.raises((ooc.InputError, ooc.RefusedError), match="scheduler"):
        ooc.solve(network(), scheduler=scheduler)


@pytest.mark.slow
def test_a_network_is_solved_by_workers_that_do_not_load_pypsa(client):
    pytest.importorskip("pypsa")
    n = networks.network({"calm": 0.3, "windy": 0.7})
    threaded = ooc.optimize_network(n)
    prices = n.buses_t.marginal_price.to_numpy()
    assert ooc.optimize_network(n, scheduler=client).objective == pytest.approx(threaded.objective, rel=1e-9)
    assert n.buses_t.marginal_price.to_numpy() == pytest.approx(prices, rel=1e-5)
    assert not any(client.run(lambda: {"pypsa", "linopy"} & set(sys.modules)).values())
