import json
import pickle
import sys
from dataclasses import dataclass

import numpy as np
import pytest

import trading_env as te

SOURCE = """
from dataclasses import dataclass
import trading_env

@dataclass(frozen=True)
class Drift(trading_env.PriceModel):
    rates: tuple[float, ...] = (0.1,)
    n_factors = n_observed = 1

    def step(self, p, time, price, factors, shocks):
        return sum(self.rates) * p.dt, (factors[0] + shocks[0],)
"""


@pytest.mark.parametrize(
    "arguments",
    [
        {"price_model": te.Jumps(intensity=0.5)},
        {"price_model": {"Name": " JUMPS", "Intensity": "0.5"}},
        {"price_model.intensity": 0.5, "price_model": "jumps"},
        {"price_model": te.Jumps(), "price_model.INTENSITY": 0.5},
        {"price_model.intensity": 0.5, "price_model.name": "jumps", "scenario": "signal"},
    ],
)
def test_every_spelling_gives_the_same_model(arguments):
    described = te.parallel_env(**arguments).config["price_model"]
    assert described == {"name": "jumps", "intensity": 0.5, "mean": 0.0, "std": 0.3}


def test_a_field_changes_the_scenarios_model_and_keeps_the_rest():
    for change in ({"price_model.std": 1}, {"price_model": {"std": 1}}):
        model = te.market_parameters("hidden-signal", **change).price_model
        assert model == te.Signal(std=1, observed=False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"price_model": "jump"}, "Did you mean 'jumps'"),
        ({"price_model": 3}, "price_model takes a trading_env.PriceModel"),
        ({"price_model": te.Jumps}, r"write Jumps\(\)"),
        ({"price_model": te.PowerLaw()}, "price_model takes"),
        ({"price_model": "no_such_module:Model"}, "cannot import no_such_module:Model"),
        ({"price_model": "json:loads"}, "not a subclass"),
        ({"price_model.intensity": 1}, "mean-reverting has no fields; got intensity"),
        ({"price_model": {"name": "jumps", "intensty": 1}}, "Did you mean 'intensity'"),
        ({"price_model": {"name": "jumps", "std": -1}}, "std of Jumps.*greater than"),
        ({"price_model": {"name": "jumps", "std": True}}, "not numbers"),
        ({"price_model": {"name": "jumps", "mean": float("nan")}}, "mean of Jumps"),
        ({"price_model": {"name": "jumps", "intensity": 1e6}}, "jumps a step"),
        ({"price_model": "resampled"}, "needs price_model.returns or price_model.file"),
        ({"price_model": {"name": "resampled", "returns": [99, 101]}}, "look like prices"),
        ({"price_model": "geometric", "mean_price": 0}, "mean_price must be above 0"),
        ({"price_model": "geometric", "mean_reversion": 0.3}, "mean_reversion has no effect"),
        ({"impact_model": "power-law", "impact_decay": 1}, "impact_decay has no effect"),
        ({"impact_model": {"name": "exponentials", "weights": [1]}}, "as many weights"),
        ({"impact_model": {"name": "power-law", "terms": 1}}, "miss this power law"),
    ],
)
def test_a_bad_model_is_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        te.parallel_env(**arguments)


def test_a_scenarios_own_value_goes_with_its_model():
    with pytest.warns(UserWarning, match="mean_reversion has no effect: geometric"):
        env = te.parallel_env("fast-reversion", price_model="geometric", horizon=1000)
    assert env.parameters.volatility == 0.1
    assert te.parallel_env(**env.config).parameters == env.parameters


@dataclass(frozen=True, eq=False)
class Table(te.PriceModel):
    moves: np.ndarray
    name: str = "Mine"

    def step(self, p, time, price, factors, shocks):
        return self.moves.sum() + p.volatility * shocks[0], ()


def test_a_parameter_that_a_users_model_never_reads_is_warned_of(recwarn):
    te.parallel_env("fast-reversion", price_model=Table(np.ones(1)), volatility=3)
    assert not recwarn
    with pytest.warns(UserWarning, match="Table never reads p.mean_reversion"):
        te.parallel_env(price_model=Table(np.ones(1)), mean_reversion=0.3)


def test_a_users_fields_come_back_in_their_types():
    config = te.parallel_env(price_model=Table(np.arange(3.0))).config
    model = te.stored_env(json.loads(json.dumps(config))).parameters.price_model
    assert (type(model), model.moves.tolist(), model.name) == (Table, [0, 1, 2], "Mine")
    with pytest.raises(ValueError, match=r"name of .*Table cannot be stored"):
        _ = te.parallel_env(price_model=Table(np.ones(1), print)).config


def test_a_stored_model_is_imported_only_when_asked(tmp_path, monkeypatch):
    (tmp_path / "Stored_Models.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    sizes = {"n_factors": 1, "n_shocks": 1, "n_observed": 1}
    model = {"name": "Stored_Models:Drift", "rates": [0.5, 0.5], "sizes": sizes}
    env = pickle.loads(pickle.dumps(te.stored_env({"price_model": model})))
    assert env.config["price_model"] == model and env.observation_space("trader_0").shape == (6,)
    for use in (env.reset, lambda: env.units, lambda: te.torch_can_pass(env.parameters)):
        with pytest.raises(te.UnresolvedModelError, match=r"--allow-import.*import Stored_Models"):
            use()
    te.stored_env({"price_model.name": model["name"]})
    assert "Stored_Models" not in sys.modules
    asked = te.stored_env(env.config, import_models=True)
    assert asked.parameters.price_model == sys.modules.pop("Stored_Models").Drift((0.5, 0.5))


def test_a_stored_config_reads_no_file():
    assert te.stored_env({"scenario": "gone.toml", "n_agents": 2}).parameters.n_agents == 2
    with pytest.raises(ValueError, match="Unknown field 'file'"):
        te.stored_env({"price_model": {"name": "resampled", "file": "returns.csv"}})


def test_a_class_is_not_mistaken_in_silence_for_another_of_its_name():
    twin = dataclass(frozen=True, eq=False)(type("Table", (Table,), {"__module__": __name__}))
    env = te.parallel_env(price_model=twin(np.ones(1)), **{"price_model.moves": [2.0]})
    model = env.parameters.price_model
    assert (type(model), model.moves.tolist(), model.name) == (twin, [2], "Mine")
    with pytest.warns(UserWarning, match="Table now names another class"):
        _ = env.config
