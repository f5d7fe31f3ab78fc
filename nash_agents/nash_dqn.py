"""Nash-DQN (Casgrain, Ning and Jaimungal, arXiv 1904.10554), Algorithm 1."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from nash_agents.common import storage
from nash_agents.common.callbacks import Callbacks
from nash_agents.common.learner import Learner, Policy
from nash_agents.common.runtime import choose_device, choose_seed, one_thread
from nash_agents.common.storage import Folder, prefixed, under
from nash_agents.common.validation import whole_number
from nash_agents.games.game import Game
from nash_agents.games.probe import Probe
from nash_agents.games.sampling import BatchedSampler, Experience, Sampler, make_sampler
from nash_agents.games.scaling import Scaling
from nash_agents.model.policy import NetworkPolicy
from nash_agents.model.q_function import QFunction
from nash_agents.model.time_varying import TimeFeature
from nash_agents.refinement.descent import Act, Refinement
from nash_agents.settings import NashDQNSettings, make_settings
from nash_agents.training.conversion import Converter
from nash_agents.training.divergence import DivergenceError, DivergenceWatch
from nash_agents.training.exploration import Exploration
from nash_agents.training.history import History
from nash_agents.training.replay import Replay
from nash_agents.training.schedule import Schedule, default_budget, speedup_of, split_budget
from nash_agents.training.update import Updater, residuals

_TRACKING_UPDATES = 100  # the memory of the observation scales
_NOT_FINITE = "the env returned a NaN or infinite observation or reward"
_NEWEST_SHARE = 0.25  # of a batch, when there is a replay buffer to fill the rest


class NashDQN(Learner):
    """Learns a Nash equilibrium of a PettingZoo parallel env with Box spaces, from play alone.

    Args:
        preset: "default", or "paper" for the algorithm as published.
        groups: lists of interchangeable agents. By default, those in the env's `agent_groups`
            attribute. Every other agent has networks of its own.
        **settings: fields of `NashDQNSettings`, on top of the preset.
    """

    KIND = "nash-dqn"

    def __init__(
        self,
        env: Any,
        seed: int | None = None,
        *,
        preset: str = "default",
        groups: Sequence[Sequence[Hashable]] | None = None,
        device: str | torch.device = "auto",
        **settings: Any,
    ) -> None:
        checked = make_settings(preset, **settings)
        self._build(Game.of(env, groups), checked, choose_seed(seed), choose_device(device))
        self.set_env(env)

    def _build(
        self, game: Game, settings: NashDQNSettings, seed: int, device: torch.device
    ) -> None:
        game.check_discount(settings.discount, settings.share_networks)
        self.game, self.settings, self.seed, self.device = game, settings, seed, device
        self.possible_agents = game.possible_agents
        self.num_timesteps = 0
        self._history = History()
        self.q_function = QFunction(game, settings, torch.Generator().manual_seed(seed)).to(device)
        self.env: Any = None
        self._env_config: Any = None
        self._sampler: Sampler | None = None
        self._updater = Updater(self.q_function)
        self._rng = np.random.default_rng(seed)
        self._hidden = self._repeatable = False
        self._refinement: Refinement | None = None
        self._episode_length = 0.0  # until the probe has measured it
        self._schedule: Schedule | None = None
        self._replay = Replay(0)
        self._set_scaling(Scaling.neutral(game))

    def set_env(self, env: Any) -> None:
        """Play `env` from now on. Its agents and spaces must be the model's."""
        found = Game.of(env, [group.agents for group in self.game.groups])
        if found.to_json() != self.game.to_json():
            raise ValueError("The env's agents or spaces differ from those the model was made for.")
        self.env, self._sampler = env, make_sampler(env, self.game)
        self._env_config = storage.env_config(env)

    def _set_scaling(self, scaling: Scaling) -> None:
        self.scaling = s = scaling
        self.q_function.set_bounds(
            *((x - s.action_center) / s.action_scale for x in self.game.bounds)
        )
        self._convert = Converter(self.game, scaling, self.device)
        self._policies: dict[int, Policy] = {}

    @property
    def history(self) -> list[dict[str, float]]:
        """`timesteps`, `loss` (in squared reward units) and `return` (exploration included)."""
        return self._history.entries

    @property
    def refinement_history(self) -> list[dict[str, float]]:
        """`timesteps`, and the `gain` of refinement's own deviator. It is no score."""
        return self._history.gains

    @property
    def progress(self) -> float:
        """The share of the latest `learn` that is done."""
        return self._schedule.progress if self._schedule else 0.0

    def learn(self, total_timesteps: int | None = None, callback: Any = None) -> Self:
        """Train for a budget of timesteps, to which the whole schedule adapts.

        If the last call was stopped part-way, and no other budget is given, this finishes it.
        `callback` is called with the model after each iteration, and stops by returning False.

        Raises:
            DivergenceError: the loss blew up. The model keeps its last good policy.
        """
        sampler, plan = self._require_env(), self._schedule
        if total_timesteps is not None:
            total_timesteps = whole_number("total_timesteps", total_timesteps, 1)
        callbacks = Callbacks(callback, self)
        with one_thread(), torch.enable_grad():
            if plan is None or plan.finished or total_timesteps not in (None, plan.budget):
                plan = self._begin(sampler, total_timesteps)
            watch = DivergenceWatch(self._snapshot())
            exploration = Exploration(self.game, self._delayed, self._episode_length, self._rng)
            while not plan.finished:
                if plan.fitted:
                    self._refine(plan)
                else:
                    self._fit(plan, exploration, watch)
                if not callbacks.proceed():
                    break
        callbacks.finish()
        return self

    def _fit(self, plan: Schedule, exploration: Exploration, watch: DivergenceWatch) -> None:
        """One iteration of play and Nash-Bellman updates."""
        before = self._snapshot()
        timesteps = min(plan.chunk, plan.timesteps - plan.timesteps_done)
        play = self._play(exploration, timesteps, self._rng)
        if not play.finite:
            raise self._give_up(watch.last_good, _NOT_FINITE)
        loss = self._learn_from(play, exploration.take_weights(), plan)
        if loss is not None and watch.diverged(loss, before, plan.fitted):
            raise self._give_up(watch.last_good, f"the scaled loss reached {loss:.3g}")
        if plan.fitted:
            self._replay = Replay(0)

    def _refine(self, plan: Schedule) -> None:
        """One step of refinement."""
        convert, seed = self._convert, int(self._rng.integers(2**31))
        steps, copies = shape = round(self._episode_length), plan.refinement_episodes

        def play(act: Act) -> tuple[torch.Tensor, torch.Tensor]:
            seen = []

            def actor(observations: np.ndarray, fresh: bool) -> np.ndarray:
                seen.append(convert.observations(observations))
                return convert.actions(act(seen[-1]))

            sampler = self._require_env()
            played = sampler.play(actor, steps * copies, steps, np.random.default_rng(seed))
            self.num_timesteps += played.timesteps
            if not played.finite:
                raise self._give_up(self._snapshot(), _NOT_FINITE)
            if played.ended.shape != shape:
                raise ValueError(
                    f"Refinement needs {copies} episodes of {steps} steps at a time, and got "
                    f"{played.ended.shape[1]} of {len(played.ended)}. Set refine_share=0."
                )
            return torch.stack(seen), convert.returns(played)

        if self._refinement is None:
            self._refinement = Refinement.start(self.q_function, play, seed)
        done, total = plan.refinements_done, plan.refinements
        gain = self._refinement.step(play, shape, done, total, self._rng)
        plan.refinements_done += 1
        self._policies = {}
        unit = float(self.scaling.value_scale.mean())
        self._history.add_gain(plan, self.num_timesteps, gain * unit)

    @property
    def _delayed(self) -> bool:
        return (
            self._hidden
            if self.settings.delayed_exploration is None
            else self.settings.delayed_exploration
        )

    def _require_env(self) -> Sampler:
        if self._sampler is None:
            raise RuntimeError("This model has no env. Use NashDQN.load(folder, env), or set_env.")
        return self._sampler

    def _begin(self, sampler: Sampler, budget: int | None) -> Schedule:
        s, game, spent = self.settings, self.game, 0
        batched = isinstance(sampler, BatchedSampler)
        usual = default_budget(game, batched)
        if not self._episode_length:
            found = Probe(game, sampler, budget or usual, self._rng, s.action_scale, s.discount)
            self._set_scaling(found.scaling)
            self._episode_length = found.episode_length
            self._hidden, self._repeatable = found.hidden, found.repeatable
            self.num_timesteps = spent = found.timesteps
        length, refinable = self._episode_length, batched and self._repeatable
        if s.refine_share and not refinable:
            raise ValueError(
                "refine_share needs an env with a batched form, whose episodes terminate, are of "
                "one length, and repeat from a seed."
            )
        if s.updates and s.episodes_per_iteration:
            usual = spent + math.ceil(s.updates * s.episodes_per_iteration * length)
        share = s.refine_share if refinable and self._hidden else s.refine_share or 0.0
        budget, refining = split_budget(budget, usual, share, game, length)
        fitting = max(1, budget - refining - spent)
        plan = Schedule.plan(s, game, fitting, length, batched)
        plan.add_refinement(
            budget - fitting - spent, length, len(game.agents), len(self.q_function.networks)
        )
        plan.budget = budget
        self._schedule, self._replay, self._refinement = plan, Replay(plan.replay_size), None
        return plan

    def _play(
        self, exploration: Exploration, timesteps: int, rng: np.random.Generator
    ) -> Experience:
        plan = self._schedule
        size = plan.noise(self.settings, self._delayed) if plan else self.settings.noise

        def actor(observations: np.ndarray, fresh: bool) -> np.ndarray:
            mu = self.q_function.act(self._convert.observations(observations))
            return self._convert.actions(mu, size * exploration.noise(tuple(mu.shape), fresh))

        with torch.no_grad():
            return self._require_env().play(actor, timesteps, self._episode_length, rng)

    def _learn_from(self, play: Experience, weights: np.ndarray, plan: Schedule) -> float | None:
        """Store new play and make the updates that it earns. Returns their mean scaled loss."""
        s, rng = self.settings, self._rng
        self.num_timesteps += play.timesteps
        plan.timesteps_done += play.timesteps
        rows = self._replay.add(self._convert.transitions(play, weights))
        due = plan.updates_due
        if not due:
            return None
        if s.track_scales and plan.updates_done < plan.updates / 2:
            self.scaling.track(
                self.game, play, min(0.5, speedup_of(plan.updates) * due / _TRACKING_UPDATES)
            )
            self._set_scaling(self.scaling)
        newest, total = math.ceil(plan.batch_size * (_NEWEST_SHARE if s.replay_share else 1)), 0.0
        for part in np.array_split(rng.permutation(rows), due):
            batch = self._convert.scaled(self._replay.sample(plan.batch_size, part[:newest], rng))
            total += self._updater.step(batch, plan.learning_rates(s), self.scaling)
            plan.updates_done += 1
        self._policies = {}
        plan.note_loss(total / due, s.patience)
        loss = total / due * float(np.mean(self.scaling.value_scale**2))
        earned = float(play.rewards.mean()) * self._episode_length
        self._history.add(plan, due, self.num_timesteps, loss, earned)
        return total / due

    def _snapshot(self) -> tuple[list[torch.Tensor], Scaling]:
        return [p.detach().clone() for p in self._updater.parameters], copy.deepcopy(self.scaling)

    def _give_up(
        self, last_good: tuple[list[torch.Tensor], Scaling], cause: str
    ) -> DivergenceError:
        for parameter, value in zip(self._updater.parameters, last_good[0], strict=True):
            parameter.data.copy_(value)
        self._set_scaling(last_good[1])
        self._updater, self._schedule, self._replay = Updater(self.q_function), None, Replay(0)
        self._require_env().restart()
        return DivergenceError(
            f"Training diverged after {self.num_timesteps:,} timesteps: {cause}. The model keeps "
            "its last good policy. Try a lower learning_rate or discount, another action_scale, or "
            "tighter action bounds; or the game may have no equilibrium.",
            self,
        )

    def bellman_loss(self, episodes: int = 1000, seed: int = 0) -> float:
        """The Nash-Bellman loss of Q on fresh exploring play, in squared reward units."""
        rng = np.random.default_rng(seed)
        if not self._episode_length:
            raise RuntimeError("There is no loss yet. Call learn() first.")
        timesteps = min(
            math.ceil(episodes * self._episode_length), 1 + 10**6 // len(self.game.agents)
        )
        with one_thread(), torch.no_grad():
            play = self._play(
                Exploration(self.game, False, self._episode_length, rng), timesteps, rng
            )
            batch = self._convert.scaled(self._convert.transitions(play, np.ones(play.ended.shape)))
            residual = residuals(self.q_function, batch)[0].cpu().numpy()
        return float(np.mean((residual * self.scaling.value_scale) ** 2))

    def policy(self, agent: Any = None) -> Policy:
        """A frozen copy of the policy of `agent` (by default the first), in the env's units."""
        nets = self.q_function.networks_of(self.game.index_of(agent))
        index, refined = self.q_function.networks.index(nets), self._refinement
        if index not in self._policies:
            network = nets.policy if refined is None else refined.policies[index]
            self._policies[index] = NetworkPolicy(network, self.game, nets.span.start, self.scaling)
        return self._policies[index]

    def _observation_shape(self, agent: Any) -> tuple[int, ...]:
        group = self.game.groups[self.game.group_of[self.game.index_of(agent)]]
        return tuple(group.observation_shape)

    def _optimizer_state(self) -> list[torch.Tensor]:
        return self._updater.tensors() + (self._refinement.tensors() if self._refinement else [])

    def save(self, folder: Folder) -> None:
        """Write `folder/model.safetensors`. Part-way through `learn`, it can be resumed."""
        tensors = prefixed("weights", self.q_function.state_dict())
        if self._refinement:
            tensors |= prefixed("refinement", self._refinement.state_dict())
        if 0 < self.progress < 1:
            tensors |= prefixed("replay", self._replay.state())
            tensors |= {f"optimizer/{i}": x for i, x in enumerate(self._optimizer_state())}
        arrays = {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()}
        header = {
            "game": self.game.to_json(),
            "env": self._env_config,
            "settings": self.settings.model_dump(mode="json"),
            "seed": self.seed,
            "timesteps": self.num_timesteps,
            "episode_length": self._episode_length,
            "hidden": self._hidden,
            "repeatable": self._repeatable,
            "time_features": self._refinement and self._refinement.time_features,
            "schedule": self._schedule and asdict(self._schedule),
            "generator": self._rng.bit_generator.state,
            "replayed": self._replay.added,
            "history": asdict(self._history),
        }
        storage.save_model(
            folder, self.KIND, header, arrays | prefixed("scaling", vars(self.scaling))
        )

    @classmethod
    def load(cls, folder: Folder, env: Any = None, device: str | torch.device = "auto") -> Self:
        """Open a saved model. It needs `env` only to train further."""
        header, arrays = storage.load_model(folder, cls.KIND)
        model, place = cls.__new__(cls), choose_device(device)
        with storage.reading(Path(folder) / storage.MODEL_FILE):
            settings = NashDQNSettings.checked(header["settings"])
            model._build(Game.from_json(header["game"]), settings, header["seed"], place)
            tensors = {name: torch.tensor(array, device=place) for name, array in arrays.items()}
            model.q_function.load_state_dict(under("weights", tensors))
            model._set_scaling(Scaling(**under("scaling", arrays)))
            model.num_timesteps, model._episode_length = (
                header["timesteps"],
                header["episode_length"],
            )
            model._history = History(**header["history"])
            model._env_config, model._rng.bit_generator.state = header["env"], header["generator"]
            model._hidden, model._repeatable = header["hidden"], header.get("repeatable", False)
            model._schedule = header["schedule"] and Schedule(**header["schedule"])
            if model._schedule and not model._schedule.fitted:
                model._replay = Replay(model._schedule.replay_size)
                model._replay.restore(under("replay", tensors), header["replayed"])
            if header.get("time_features"):
                time_features = [TimeFeature(*time) for time in header["time_features"]]
                model._refinement = Refinement(model.q_function, time_features, 0)
                model._refinement.load_state_dict(under("refinement", tensors))
            state = model._optimizer_state()
            for index, stored in under("optimizer", tensors).items():
                state[int(index)].copy_(stored)
        if env is not None:
            model.set_env(env)
        return model
