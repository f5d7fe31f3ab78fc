"""The batched market as a native TorchRL environment. Needs the `torchrl` extra."""

from __future__ import annotations

from typing import Any

import torch
from tensordict import TensorDict, TensorDictBase
from torchrl.data import Bounded, Categorical, Composite, Unbounded
from torchrl.envs import EnvBase


class MarketTorchEnv(EnvBase):
    """Batch size `[markets]`, with traders' entries under "agents" as `[markets, traders, ...]`.

    Units are those of `env`, a `trading_env.parallel_env`. All markets end together.
    """

    def __init__(self, env: Any, n_markets: int) -> None:
        super().__init__(batch_size=torch.Size([n_markets]))
        self.game = game = env.batched(n_markets)
        self._next_seed: int | None = None
        shape = (n_markets, len(game.possible_agents))

        def by_trader(**specs: Any) -> Composite:
            return Composite(agents=Composite(shape=shape, **specs), shape=(n_markets,))

        limit = float(game.action_space.high[0])
        seen = Unbounded((*shape, *game.observation_space.shape))
        self.observation_spec = by_trader(observation=seen)
        self.action_spec = by_trader(action=Bounded(-limit, limit, (*shape, 1)))
        self.reward_spec = by_trader(reward=Unbounded((*shape, 1)))
        self.done_spec = Categorical(2, (n_markets, 1), dtype=torch.bool)

    def _set_seed(self, seed: int | None) -> None:
        self._next_seed = seed

    def _pack(self, done: bool, **by_trader: Any) -> TensorDict:
        entries = {key: torch.as_tensor(x, dtype=torch.float32) for key, x in by_trader.items()}
        flags = torch.full((*self.batch_size, 1), done)
        agents = TensorDict(entries, entries["observation"].shape[:2])
        return TensorDict(
            agents=agents, done=flags, terminated=flags.clone(), batch_size=self.batch_size
        )

    def _reset(self, tensordict: TensorDictBase | None = None, **_: Any) -> TensorDict:
        observations, _ = self.game.reset(self._next_seed)
        self._next_seed = None
        return self._pack(False, observation=observations)

    def _step(self, tensordict: TensorDictBase) -> TensorDict:
        actions = tensordict["agents", "action"].detach().cpu().numpy()
        observations, rewards, terminated, _, _ = self.game.step(actions)
        return self._pack(
            bool(terminated.all()), observation=observations, reward=rewards[..., None]
        )
