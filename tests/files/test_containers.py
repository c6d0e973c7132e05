"""What other libraries keep draws in gives the same rows as a CSV."""

import io

import numpy as np
import pytest

from dsbbench.core.errors import InputError
from dsbbench.files.draw_files import as_draws, read_draws

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

NAMES = ("mu", "beta[0]", "beta[1]")
CHAINS = np.random.default_rng(0).normal(size=(2, 5, 3))
ROWS = CHAINS.reshape(10, 3)
SHARES = np.arange(1, 11) / 55


@pytest.fixture(scope="module")
def az():
    return pytest.importorskip("arviz")


def from_groups(az, coords=None, dims=None, **groups):
    options = {"coords": coords, "dims": dims, "save_warmup": True}
    if az.__version__.startswith("0."):
        return az.from_dict(**groups, **options)
    return az.from_dict(groups, **options)


def saved(data, path):
    data.to_netcdf(str(path))
    return str(path)


@pytest.fixture
def data(az):
    return from_groups(
        az,
        posterior={"beta": CHAINS[..., 1:], "mu": CHAINS[..., 0]},
        sample_stats={"lp": CHAINS[..., 0]},
        warmup_posterior={"beta": 9 + CHAINS[..., 1:], "mu": 9 + CHAINS[..., 0]},
        coords={"group": ["a", "b"]},
        dims={"beta": ["group"]},
    )


def test_arviz_in_memory(az, data):
    old = az.__version__.startswith("0.")
    frames = [data.to_dataframe(), data.to_dataframe(groups="posterior")] if old else []
    posterior = data.posterior if old else data.posterior.to_dataset()
    for given in (az.extract(data), posterior.transpose(), *frames):
        np.testing.assert_array_equal(as_draws(given, NAMES).values, ROWS)
    np.testing.assert_array_equal(
        as_draws(az.extract(data, var_names="beta"), NAMES[1:]), ROWS[:, 1:]
    )
    np.testing.assert_array_equal(as_draws(data.posterior["mu"], NAMES[:1]), ROWS[:, :1])
    np.testing.assert_array_equal(as_draws(data.sel(chain=0), NAMES), CHAINS[0])
    # As many draws as entries must not confuse the axes.
    np.testing.assert_array_equal(as_draws(az.extract(data).isel(sample=slice(2)), NAMES), ROWS[:2])


def test_arviz_in_a_file_with_any_weights(data, tmp_path):
    getattr(data.posterior, "dataset", data.posterior).to_netcdf(tmp_path / "bare.nc")
    np.testing.assert_array_equal(read_draws(tmp_path / "bare.nc", NAMES), ROWS)
    data.sample_stats["log_weight"] = data.sample_stats["lp"].copy(
        data=np.log(SHARES).reshape(2, 5)
    )
    for given in (data, saved(data, tmp_path / "all.nc")):
        draws = as_draws(given, NAMES)
        np.testing.assert_array_equal(draws.values, ROWS)
        np.testing.assert_allclose(draws.weights, SHARES)
    (tmp_path / "cut.nc").write_bytes((tmp_path / "all.nc").read_bytes()[:-500])
    with pytest.raises(InputError, match="damaged or cut short"):
        read_draws(tmp_path / "cut.nc", NAMES)


def test_draws_of_a_prior_are_no_posterior(az, tmp_path):
    data = from_groups(az, prior={"mu": CHAINS[..., 0]})
    for given in (data, saved(data, tmp_path / "prior.nc")):
        with pytest.raises(InputError, match=r"no posterior group.*prior"):
            as_draws(given, NAMES[:1])


def test_emcees_file_is_read_as_far_as_it_is_filled(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "chain.h5", "w") as file:
        file["mcmc/chain"] = np.concatenate([CHAINS, np.zeros_like(CHAINS)])
        file["mcmc"].attrs["iteration"] = 2
    np.testing.assert_array_equal(read_draws(tmp_path / "chain.h5", NAMES), ROWS)


RESULTS = {
    "plain": {"samples": ROWS, "weights": SHARES, "logl": ROWS[:, 0]},
    "a column": {"logl": ROWS[:, 0], "weights": SHARES[:, None], "samples": ROWS},
    "chains": {"chain": CHAINS, "log_w": np.log(SHARES).reshape(2, 5), "acceptance": [0.2, 0.3]},
    "named": {"mu": ROWS[:, 0], "beta": ROWS[:, 1:], "weights": SHARES, "data": np.ones(4)},
    "dynesty": {
        "nlive": 4,
        "samples_u": ROWS / 9,
        "samples_id": np.arange(10),
        "samples": ROWS,
        "logwt": np.log(SHARES) - 7,
        "scale": np.ones(10),
        "batch_nlive": [4],
        "bound": np.array([object()]),
    },
}


@pytest.mark.parametrize("form", RESULTS)
def test_a_samplers_arrays_give_its_weighted_draws(tmp_path, form):
    np.savez(tmp_path / "run.npz", **RESULTS[form])
    for given in (tmp_path / "run.npz", RESULTS[form]):
        draws = as_draws(given, NAMES)
        np.testing.assert_array_equal(draws.values, ROWS)
        np.testing.assert_allclose(draws.weights, SHARES)


def test_weights_or_names_that_cannot_be_read_are_never_dropped(read_pair):
    for extra, message in [
        ({"weights": SHARES[:9]}, "'weights' has shape"),
        ({"wt": SHARES.reshape(2, 5)}, "'wt' has shape"),
        ({"names": np.array(["x2", "x1"], object)}, "pickled"),
    ]:
        np.savez(buffer := io.BytesIO(), samples=ROWS[:, :2], **extra)
        with pytest.raises(InputError, match=message):
            read_pair(buffer.getvalue())


def test_a_sampler_is_asked_for_its_draws():
    class Sampler:
        def get_samples(self):
            return {"mu": ROWS[:, 0], "beta": ROWS[:, 1:]}

    np.testing.assert_array_equal(as_draws(Sampler(), NAMES), ROWS)


def test_a_masked_site_takes_its_own_entries_of_numpyros_draws():
    draws = as_draws({"y_unobserved": ROWS}, ("y_unobserved[0]", "y_unobserved[1]"))
    np.testing.assert_array_equal(draws, ROWS[:, :2])
