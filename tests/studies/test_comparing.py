"""The simulator, the tuner, and what a comparison writes."""

import itertools
import json

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import decentorch as dt
from decentorch.algorithms import ARNH, BY_NAME, nesterov_schedule
from decentorch.cli.output import show
from decentorch.errors import InputError
from decentorch.links import Differences, LogBits
from decentorch.studies.comparing.miniature import Miniature
from tests.common import DIGRAPH, METHODS, N, Quadratic, network_for, settings_for

PROBLEM = dt.problems.synthetic_logistic(N, features=3, l2=0.05)


@pytest.mark.parametrize("name", METHODS)
def test_the_simulator_and_the_optimizer_agree(name):
    data = Quadratic()
    problem = dt.problems.LeastSquares(data.a.reshape(-1, 4), data.b.ravel(), N, l2=0, scale=0.5)
    problem.start, models = torch.tensor(data.start), data.models()
    optimizer = dt.DecentralizedOptimizer(models, network_for(name), name, **settings_for(name))
    run = dt.Simulation(problem, network_for(name), name, **settings_for(name)).step(30)
    np.testing.assert_allclose(run.x, data.run(models, optimizer, 30), atol=1e-13)
    assert run.bytes_sent == optimizer.bytes_sent


@pytest.mark.parametrize("name", BY_NAME)
def test_settings_advanced_together_do_not_touch_each_other(name):
    lrs = torch.tensor([1e308, 0.01, 0.02, 0.03], dtype=torch.float64)
    network = network_for(name, link=Differences(LogBits(4)), **{"drop": 0.3} if name == "addopt" else {})
    many = dt.Simulation(PROBLEM, network, name, lr=lrs.view(1, -1, 1)).step(5)
    many.keep(torch.tensor([3, 1]))
    for place, lr in enumerate((0.03, 0.01)):
        alone = dt.Simulation(PROBLEM, network, name, lr=lr).step(10)
        torch.testing.assert_close(many.step(10 - many.steps).iterates[:, place], alone.x, rtol=0, atol=1e-13)


@pytest.mark.filterwarnings("ignore::decentorch.errors.HazardWarning")
def test_the_tuner_beats_a_grid_and_its_result_can_be_rerun():
    tuned = dt.tune(PROBLEM, DIGRAPH, "abn", steps=400)
    grid = itertools.product([0.25, 0.5, 1, 2], [0, 0.2, 0.4, 0.6, 0.8])
    entries = [dt.Entry("abn", str(pair), *pair) for pair in [(tuned.lr, tuned.momentum), *grid]]
    ours, *others = dt.compare(PROBLEM, DIGRAPH, entries, steps=400)
    assert ours.status == "converged" and abs(ours.steps - tuned.steps) <= 5
    assert ours.steps <= min(run.steps for run in others)
    assert dt.tune(PROBLEM, DIGRAPH, "abn", steps=400) == tuned


@pytest.mark.parametrize(("seed", "steps"), [(0, 40), (1, 600), (2, 100)])
def test_a_method_never_ends_behind_one_that_it_contains(seed, steps):
    families = {"ab": ["abm", "abn"], "frost": ["frozen", "arnh"], "addopt": ["addopt_nesterov"]}
    names = [name for inner, outer in families.items() for name in (*outer, inner)]
    runs = dt.compare(
        PROBLEM, dt.graphs.ring(N, directed=True), names, steps=steps, trials=15, seed=seed, choose=seed == 2
    )
    scores = {run.algorithm: (run.steps, max(1e-10, run["residual"])) for run in runs}
    for inner, outer in families.items():
        assert all(scores[name] <= (scores[inner][0], scores[inner][1] * (1 + 1e-6)) for name in outer)


def test_order_and_weights_are_chosen_only_if_asked():
    network, options = dt.Network(dt.graphs.exponential(N)), {"steps": 1000, "trials": 60}
    plain, chosen = (dt.tune(PROBLEM, network, "abn", choose=choose, **options) for choose in (False, True))
    assert plain.network is network and not plain.algorithm.step_first
    assert chosen.algorithm.step_first and chosen.steps < plain.steps
    (again,) = dt.compare(PROBLEM, chosen.network, [chosen.algorithm], lr=chosen.lr, momentum=chosen.momentum)
    assert again.steps == chosen.steps
    assert dt.Network(DIGRAPH).lazy().fingerprint == dt.Network(DIGRAPH, "lazy").fingerprint


def test_the_budget_does_not_matter_once_a_run_converges():
    runs = [dt.compare(PROBLEM, DIGRAPH, ["abn"], steps=steps, trials=30)[0] for steps in (5000, 10**12)]
    assert runs[0].status == "converged" and runs[0].rows == runs[1].rows


def test_the_miniature_foresees_a_large_problems_run():
    problem = dt.problems.synthetic_logistic(N, samples=100, features=60, l2=0.02)
    rates = []
    for each in (problem, Miniature(problem)):
        run = dt.Simulation(each, DIGRAPH, "ab", lr=0.5)
        earlier, later = (float((run.step(300).x - each.optimum).norm()) for _ in range(2))
        rates.append(np.log(earlier / later))
    assert rates[1] == pytest.approx(rates[0], rel=0.02) and each.start.shape == (N, 26)


def test_lazy_abn_on_mnist(mnist_folder):
    problem, network = dt.problems.mnist_logistic(16, mnist_folder), dt.Network(dt.graphs.exponential(16), "lazy")
    assert dt.tune(problem, network, "abn", steps=400, metric="gap").steps <= 355


def test_labels_stay_text(tmp_path, capsys):
    labels = [r"$\bm{x}$", "ab [/slow] :smile:", "_mine", "=1+1", "'=1+1", "a\x1b[2Jb"]
    runs = dt.compare(PROBLEM, DIGRAPH, [dt.Entry("ab", each, 0.01) for each in labels], steps=3, out=tmp_path)
    assert dt.load_results(tmp_path) == runs and "\n=" not in (tmp_path / "rows.csv").read_text()
    show(runs, tmp_path)
    shown, printed = [*labels[:-1], r"a\x1b[2Jb"], capsys.readouterr().out
    assert [text.get_text() for text in dt.draw_runs(runs, "gap").legends[0].get_texts()] == shown
    assert all(label in printed for label in shown)


def test_seeds_are_drawn_as_a_median_in_a_band():
    def run(rate, steps):
        return dt.Run("ab", "converged", [{"step": k, "gap": 10.0 ** (-rate * k)} for k in range(steps + 1)])

    (axes,) = dt.draw_runs([[run(1, 6)], [run(2, 3)], [run(3, 2)]], "gap").axes
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[0, 1], [1, 1e-2], [2, 1e-4], [3, 1e-6]])
    band = axes.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.unique(band[band[:, 0] == 1, 1]), [1e-3, 1e-1])


def test_the_tuner_searches_only_what_is_unset():
    options = {"steps": 60, "trials": 30}
    assert dt.tune(PROBLEM, DIGRAPH, "arnh", **options).algorithm.b is not None
    fixed = dt.tune(PROBLEM, DIGRAPH, ARNH(b=2.0), momentum=nesterov_schedule, **options)
    assert (fixed.algorithm.b, fixed.momentum) == (2.0, nesterov_schedule)


def test_the_tuner_finds_its_scale():
    data = Quadratic()
    for scale in (1e-6, 1e6):
        problem = dt.problems.LeastSquares(data.a.reshape(-1, 4), data.b.ravel(), N, l2=0, scale=scale)
        assert dt.tune(problem, DIGRAPH, "frost", steps=500, trials=45).steps


def test_steps_to_the_tolerance_are_exact():
    (run,) = dt.compare(PROBLEM, DIGRAPH, ["ab"], lr=0.3, steps=5000)
    again = dt.Simulation(PROBLEM, DIGRAPH, "ab", lr=0.3).step(run.steps - 1)
    assert (again.x - PROBLEM.optimum).norm(dim=1).mean() > 1e-10
    assert (again.step().x - PROBLEM.optimum).norm(dim=1).mean().item() == pytest.approx(run["residual"], rel=1e-9)
    assert run["residual"] <= 1e-10 and run["bytes_sent"] == again.bytes_sent


def test_centralized_baselines():
    x = y = PROBLEM.start[:1]
    for _ in range(9):
        before, y = y, x - 0.5 * PROBLEM.gradient(x)
        x = y + 0.3 * (y - before)
    run = dt.Simulation(PROBLEM, DIGRAPH, "central_nesterov", lr=0.5, momentum=0.3).step(9)
    torch.testing.assert_close(run.x, x, rtol=0, atol=1e-15)
    assert run.bytes_sent == 0


def test_scores_refer_to_the_nodes_present():
    for run in dt.compare(PROBLEM, DIGRAPH, ["push_pull", "central_gd"], lr=0.5, absences={10: [1], 900: []}):
        residuals = {row["step"]: row["residual"] for row in run.rows}
        assert residuals[900] < 1e-10 < 1e-3 < residuals[min(step for step in residuals if step > 900)]
        assert run.status == "converged" and run.steps > 900


def test_what_a_comparison_writes(tmp_path):
    entries = [dt.Entry("ab", "too/far", lr=1e300), "abn", "gp"]
    runs = dt.compare(PROBLEM, DIGRAPH, entries, lr=0.3, momentum=0.3, steps=1500, out=tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert [each["status"] for each in summary] == ["diverged", "converged", "unfinished"]
    assert all(
        {"algorithm", "steps", "loss", "bytes_sent", "residual", "gap", "accuracy"} < each.keys() for each in summary
    )
    assert dt.load_results(tmp_path)[1:] == runs[1:]
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
    for run in runs[1:]:
        events = EventAccumulator(str(tmp_path / "tensorboard" / run.algorithm)).Reload()
        assert {"residual", "gap", "consensus_error", "accuracy", "bytes_sent", "log10/gap"} < set(
            events.Tags()["scalars"]
        )
        assert events.Tags()["images"] == ["graph"] and events.PluginTagToContent("hparams")
        assert events.Scalars("residual")[-1].value == pytest.approx(run["residual"], rel=1e-6)
        assert min(event.value for event in events.Scalars("gap")) > 0
    with pytest.raises(InputError, match="never overwritten"):
        dt.compare(PROBLEM, DIGRAPH, ["ab"], lr=0.1, out=tmp_path)


def test_the_logger_adds_the_optimizers_figures(tmp_path):
    data = Quadratic()
    optimizer = dt.DecentralizedOptimizer(models := data.models(), DIGRAPH, lr=0.1)
    data.run(models, optimizer, 3)
    with dt.Logger(tmp_path, optimizer) as logger:
        logger.log(loss=torch.tensor(0.5, requires_grad=True))
    events = EventAccumulator(str(tmp_path)).Reload()
    logged = {tag: event.value for tag in events.Tags()["scalars"] for event in events.Scalars(tag) if event.step == 3}
    assert 10 ** logged.pop("log10/consensus_error") == pytest.approx(logged["consensus_error"])
    assert logged == pytest.approx(
        {"loss": 0.5, "bytes_sent": optimizer.bytes_sent, "consensus_error": optimizer.consensus_error()}
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithms": ["ab", "ab"]}, "listed twice"),
        ({"algorithms": ["ab", "extra"]}, "extra needs"),
        ({"algorithms": ["ab"], "momentum": 0.5}, "which has none"),
        ({"algorithms": [dt.algorithms.PushPull(torch.optim.Adam)]}, "Give it an lr"),
        ({"network": dt.graphs.ring(5)}, "5 nodes, but the problem has 6"),
        ({"steps": 0}, "steps=0"),
        ({"metric": "loss"}, "residual, gap, stationarity"),
        ({"absences": {5: [9]}}, "no node 9"),
    ],
)
def test_refusals_come_before_any_work(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        dt.compare(**{"problem": PROBLEM, "network": DIGRAPH, "out": tmp_path / "out"} | options)
    assert not list(tmp_path.iterdir())


def test_a_mean_that_converges_while_nodes_fly_apart_is_not_converged():
    centres = torch.arange(6.0, dtype=torch.float64)[:, None]
    problem = dt.problems.Objective(lambda x, c: (x - c).square().sum(), centres, [0.0], centres.mean(0))
    (unstable,) = dt.compare(problem, dt.graphs.ring(6), ["ab"], metric="gap", lr=0.4, steps=200)
    assert unstable.status == "diverged" and min(row["gap"] for row in unstable.rows) < 1e-10
    (tuned,) = dt.compare(problem, dt.graphs.ring(6), ["ab"], metric="gap", steps=200, trials=30)
    assert tuned.status == "converged" and tuned["residual"] < 1e-4


def test_a_users_method_keeps_its_options_and_has_to_work_in_place():
    class Mine(dt.algorithms.AB):
        def __init__(self, gamma):
            self.gamma = gamma

        def update(self, x, g, state, step):
            return x - self.gamma * g

    assert repr(Mine(2.0)) == "mine(gamma=2.0)"
    with pytest.raises(InputError, match="in place"):
        dt.Simulation(PROBLEM, DIGRAPH, Mine(2.0), lr=0.1).step()
