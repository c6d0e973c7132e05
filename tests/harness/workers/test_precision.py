"""Each target has one precision, which resolves it or says that it does not."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import dsbbench
from dsbbench.cli import main
from dsbbench.files.results import read_tables

HEADER = """
import jax, jax.numpy as jnp, numpy as np, numpyro, numpyro.distributions as dist, dsbbench
"""
NORMAL_LAW = """
law = dist.Normal(jnp.array([-1.5, 2.5]), 0.5)
seen = set()

def log_density(x):
    seen.add(x.dtype.name)
    assert len(seen) == 1
    return law.log_prob(x).sum()

def sample(key, n):
    seen.add(jnp.zeros(()).dtype.name)
    assert len(seen) == 1
    return law.sample(key, (n,))

target = dsbbench.DensityTarget("law", 2, log_density, 0.0, sample)
"""
PLAIN = 'target = dsbbench.DensityTarget("plain", 1, lambda x: -x[0] ** 2 / 2)\n'
FAR = """
centre = jnp.array([1e6 + 0.01])
law = dist.Normal(centre, 1e-3)
target = dsbbench.DensityTarget(
    "far", 1, lambda x: law.log_prob(x).sum(), 0.0, initial=dist.Normal(centre, 0.01)
)
"""
COUNTS = """
target = dsbbench.DensityTarget(
    "counts", 1, lambda p: dist.Binomial(5_000_000, p[0]).log_prob(2_000_000),
    prior=dist.Uniform(0.0, 1.0),
)
"""


@pytest.fixture
def write(tmp_path):
    def write(source, name="model"):
        (tmp_path / f"{name}.py").write_text(HEADER + source)
        return f"{tmp_path / name}.py::target"

    return write


def live(source):
    names = {"__name__": "users_script"}
    exec(HEADER + source, names)
    return names["target"]


@pytest.mark.slow
def test_a_run_gives_each_target_its_own_precision(write, tmp_path, capsys):
    def run(out, *targets):
        grid = {"methods": ["vi-is"], "budgets": [1e4], "seeds": 1, "samples": 200}
        table = dsbbench.run(targets=targets, **grid, metrics=["mmd"], jobs=1, out=tmp_path / out)
        cells = read_tables(tmp_path / out).cells
        assert set(cells["status"]) == {"ok"}
        values = table.pivot(index="target", columns="metric", values="value")
        return values.join(cells.set_index("target")["precision"])

    double = write("numpyro.enable_x64()\n" + NORMAL_LAW, "double")
    found = run("all", double, "gaussian:dim=2", write(NORMAL_LAW, "single"))
    assert not jax.config.read("jax_enable_x64")
    assert "double.py::target runs in float64" in capsys.readouterr().err
    assert list(found["precision"]) == ["float64", "float32", "float32"]
    assert found["log_z_error"].max() < 0.05
    alone = dsbbench.sample("gaussian:dim=2", "vi-is", 1e4, samples=200)
    assert found["log_z"]["gaussian:dim=2"] == alone.info["log_z"]


@pytest.mark.slow
def test_a_live_model_is_scored_in_the_precision_that_it_was_made_in():
    target = live(NORMAL_LAW)
    with jax.enable_x64(True):
        draws = dsbbench.sample(target, "exact", samples=200)
        assert dsbbench.score(draws, target, metrics="c2st")["c2st"] < 0.6


@pytest.mark.parametrize(
    "request_",
    [
        "numpyro.enable_x64()\nassert jnp.zeros(1).dtype == np.float64",
        "jnp.zeros(1, jnp.float64)",
        "import switches_it_on",
    ],
)
def test_a_model_written_in_float64_keeps_it_and_to_itself(write, request_):
    if "import" in request_:
        write("jax.config.update('jax_enable_x64', True)", "switches_it_on")
    for name in ("first", "second"):
        assert dsbbench.get_target(write(f"{request_}\n{PLAIN}", name)).precision == "float64"
    assert dsbbench.get_target(write(PLAIN)).precision == "float32"
    assert not jax.config.read("jax_enable_x64")


@pytest.mark.slow
def test_the_precision_asked_overrides_the_models_own(write):
    class Reports(dsbbench.Method):
        family = "control"

        def sample(self, problem, run, state):
            points = problem.initial.sample(run.next_key(), run.samples)
            run.note(problem.log_density(points[0]).dtype.name)
            return points

    double = write("numpyro.enable_x64()\n" + PLAIN)
    made_once = live(
        "law = dist.Normal(jnp.array([-1.5, 2.5]), 0.5)\n"
        "target = dsbbench.DensityTarget('law', 2, lambda x: law.log_prob(x).sum())"
    )
    for target, asked, used in [
        (double, "float32", "float32"),
        (double, "auto", "float64"),
        (made_once, "auto", "float32"),
        (made_once, "float64", "float64"),
        (made_once, "auto", "float32"),
    ]:
        assert dsbbench.sample(target, Reports, samples=2, precision=asked).notes == (used,)
    with pytest.raises(dsbbench.InputError, match="unknown precision 'half'"):
        dsbbench.sample(double, Reports, precision="half")


@pytest.mark.slow
def test_a_small_density_that_float32_spoils_gets_float64(write):
    draws = dsbbench.sample(write(COUNTS), "vi-is", 1e4)
    assert draws.info["log_z"] == pytest.approx(-15.425, abs=0.02)
    assert draws.notes == ()


def test_an_object_that_float32_spoils_gets_float64_unless_its_arrays_are_rounded():
    assert dsbbench.get_target(live(COUNTS)).precision == "float64"
    target = live(FAR)
    with pytest.raises(dsbbench.InputError, match="float32 precision cannot resolve"):
        dsbbench.sample(target, "prior")
    with pytest.raises(dsbbench.InputError, match="enable JAX's float64"):
        dsbbench.run(targets=target, methods="prior")
    with pytest.warns(RuntimeWarning, match="float32 precision cannot resolve"):
        assert "float32" in dsbbench.sample(target, "prior", precision="float32").notes[0]


def test_a_narrow_posterior_far_from_zero_has_its_data_in_float64(write, tmp_path, capsys):
    output = tmp_path / "draws.npy"
    command = ["sample", write(FAR), "-m", "prior", "--samples", "400", "-o", str(output)]
    assert main(command) == 0
    assert "runs in float64 precision, since in float32" in capsys.readouterr().err
    assert stats.kstest(np.load(output)[:, 0], stats.norm(1e6 + 0.01, 0.01).cdf).pvalue > 1e-3
    assert main([*command, "--precision", "float32"]) == 0
    assert capsys.readouterr().err.count("float32 precision cannot resolve") == 1


def test_mass_that_float64_cannot_reach_either_is_named(write):
    source = """
target = dsbbench.DensityTarget(
    "edge", 1, lambda p: 9.1 * jnp.log(p[0]) - 0.9 * jnp.log1p(-p[0]),
    support=dist.constraints.unit_interval,
)
"""
    beyond = special.betainc(0.1, 10.1, 2.0**-53)
    with pytest.warns(RuntimeWarning, match=f"float64 precision .* {beyond:.0%} of the mass"):
        dsbbench.sample(write(source), "prior", samples=2)


def test_a_numpy_density_keeps_float64_and_is_not_probed():
    calls = []

    def log_density(rows):
        calls.append(len(rows))
        return stats.norm.logpdf(rows[:, 0], 1e6 + 0.01, 1e-3)

    class Importance(dsbbench.Method):
        keeps_ledger = False

        def sample(self, problem, run, state):
            points = 1e6 + 0.01 + 1e-3 * np.random.default_rng(100).normal(size=(run.samples, 1))
            weights = problem.numpy.log_density(points) - log_density(points)
            return dsbbench.Result(points, log_z=float(np.mean(weights)))

    target = dsbbench.from_numpy(log_density, 1, batched=True)
    calls.clear()
    draws = dsbbench.sample(target, Importance, samples=64)
    assert draws.info["log_z"] == pytest.approx(0, abs=1e-5)
    assert (sum(calls), draws.notes) == (128, ())


def test_a_torch_density_has_the_precision_of_its_own_tensors():
    torch = pytest.importorskip("torch")
    for name in ("float32", "float64"):
        centre = torch.ones(1, dtype=getattr(torch, name))
        target = dsbbench.from_torch(lambda x, centre=centre: -((x - centre) ** 2).sum(1), 1)
        assert dsbbench.get_target(target).precision == name


def test_a_torch_method_still_gets_float32_from_a_numpy_density():
    torch = pytest.importorskip("torch")

    class Network(dsbbench.Method):
        keeps_ledger = False

        def sample(self, problem, run, state):
            points = torch.nn.Linear(1, 1)(problem.torch.initial.sample(0, run.samples)).detach()
            problem.torch.log_density(points)
            return points

    target = dsbbench.from_numpy(lambda x: -np.sum(x**2), 1)
    assert len(dsbbench.sample(target, Network, samples=4)) == 4


@pytest.mark.parametrize(
    ("noise", "shift", "precision"),
    [
        ("jax.random.normal(key, (1,))", 0.1, "float32"),
        ("jax.random.normal(key, (1,))", 1.7e9, "float64"),
        ("key.normal()", 0.1, "float32"),
        ("key.normal()", 1.7e9, "float64"),
    ],
)
def test_a_simulator_gets_float64_if_its_data_need_it(write, noise, shift, precision):
    source = f"""
target = dsbbench.SimulatorTarget(
    "clock", dist.Normal(), lambda key, x: {shift} + x + {noise}, [{shift} + 0.7]
)
"""
    assert dsbbench.get_target(write(source)).precision == precision


@pytest.mark.slow
def test_a_saved_sampler_keeps_the_precision_of_its_fit(write, tmp_path):
    target = write(FAR)
    fitted = dsbbench.fit(target, "ddgs:steps=4,width=8", 5e3)
    fitted.save(tmp_path / "far.npz")
    draws = dsbbench.load(tmp_path / "far.npz", target).sample(samples=100)
    np.testing.assert_array_equal(draws, fitted.sample(samples=100))
    assert np.asarray(draws).std() == pytest.approx(1e-3, rel=0.5)


def test_an_improper_density_is_named_and_never_scored():
    def sample(key, n):
        return jax.random.normal(key, (n, 2))

    target = dsbbench.DensityTarget("flat", 2, lambda x: -(x[0] ** 2) / 2, 0.0, sample)

    class Guess(dsbbench.Method):
        def sample(self, problem, run, state):
            run.charge(1)
            return dsbbench.Result(np.zeros((run.samples, 2)), log_z=0.0)

    with pytest.warns(RuntimeWarning, match="improper.* as x2"):
        draws = dsbbench.sample(target, Guess, samples=50)
    assert "improper" in draws.notes[0]
    assert "log_z" not in draws.info
    assert (target.log_z, target.reference().has_draws) == (None, False)
    with pytest.raises(dsbbench.InputError, match="improper"):
        dsbbench.score(draws, target)


def test_a_built_in_target_is_not_surveyed():
    for target in ("funnel", "two-moons"):
        assert dsbbench.get_target(target).findings == {}
    assert dsbbench.get_target(
        dsbbench.from_numpyro(lambda: numpyro.sample("x", dist.Normal()))
    ).findings


def rescaled(shift, scale, bounded):
    """A normal law's density times ``scale``, so that log Z is log ``scale``."""
    bounds = (shift - 7 * scale, shift + 1e3 * scale) if bounded else (-np.inf, np.inf)
    return f"""
target = dsbbench.DensityTarget(
    "rescaled", 1, lambda x: jax.scipy.stats.norm.logpdf((x[0] - {shift!r}) / {scale!r}),
    support=dist.constraints.interval(*map(float, {tuple(map(str, bounds))})),
)
"""


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("seed", "method"),
    [
        (100, "vi-is"),
        pytest.param(101, "vi-is", marks=pytest.mark.slow),
        *(
            pytest.param(seed, method, marks=pytest.mark.slow)
            for method, first in (("smc", 110), ("smc:precondition=none", 120), ("ais", 130))
            for seed in range(first, first + 3)
        ),
    ],
)
def test_shifting_and_rescaling_changes_log_z_by_the_jacobian_or_warns(write, seed, method):
    rng = np.random.default_rng(seed)
    shift, scale = (float(each) for each in 10 ** rng.uniform(-8, 8, 2) * [rng.choice([-1, 1]), 1])
    try:
        draws = dsbbench.sample(write(rescaled(shift, scale, seed % 2)), method, samples=200)
    except dsbbench.MethodFailure:
        # A method that says it has no answer has given no wrong one.
        assert method != "vi-is"
        return
    print(shift, scale, draws.info.get("log_z", np.nan) - np.log(scale), draws.notes)
    is_right = abs(draws.info.get("log_z", np.nan) - np.log(scale)) < 0.3
    assert is_right or any(x in " ".join(draws.notes) for x in ("precision", "survey"))
