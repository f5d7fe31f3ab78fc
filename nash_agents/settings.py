"""The configuration of Nash-DQN, and its two presets."""

from __future__ import annotations

from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field

from nash_agents.common.validation import Settings, suggest

Layers = Annotated[
    tuple[Annotated[int, Field(ge=1, le=4096)], ...],
    Field(max_length=16),
    BeforeValidator(lambda sizes: [sizes] if isinstance(sizes, int) else sizes),
]
AgentName = Annotated[str, BeforeValidator(str)]
Discount = Annotated[float, Field(ge=0, le=1)]


class NashDQNSettings(Settings):
    """The defaults here are the default preset's. None means "chosen from the game and budget".

    Refinement and the paired updates of `memory=True` have their own optimisers, rates and noise.
    Besides their own settings, only `discount`, `share_networks`, `action_scale` and the shape of μ
    reach them.

    Attributes:
        discount: one for all, or one for each agent by name. None is 1 for a game whose episodes
            terminate, and 0.95 for one that is truncated or goes on.
        share_networks: the members of a group have identical preferences, and so one set of
            networks. If False they are only interchangeable as rivals.
        policy_layers, value_layers, advantage_layers: hidden sizes of μ, V, and P with ψ.
        pool_layers: hidden sizes of the Deep Sets encoder of rivals' observations.
        gated: networks are locally linear (V locally quadratic) in their inputs; see `MLP`.
        value_sees_rivals: V reads the pooled rivals, as P and ψ always do.
        projection: the advantage learns its own peak from everyone's observations, and μ is
            regressed on that peak. If False, μ is the peak, and the Nash-Bellman loss trains it.
        detach_rivals: without projection, a player's loss does not train its rivals' μ.
        psi_penalty: β, the weight of the L1 penalty on ψ, in the game's own units.
        learning_rate: by default 0.005, times √(batch_size / 256) for larger batches, and up to
            four times more in runs of under 2,000 updates.
        schedule: learning rates warm up, μ's the slowest, and then fall linearly to zero.
        weight_decay: decoupled, with either optimiser.
        max_grad_norm: each step's gradient, in scaled units, is clipped to this norm.
        target_update_interval: V(x') comes from a copy of V that is refreshed after this many
            updates. None uses V itself.
        keep_best: the updates end on the weights that had the lowest loss, and go back to them
            after a blow-up.
        alternate: V and A take turns on each batch, instead of one joint step.
        track_scales: observation scales follow the play during the first half of training.
        batch_size: transitions per update.
        updates: gradient updates in all; by default 10·√timesteps, or 18·√timesteps for an env
            with no batched form, whose timesteps cost more; at most one for 25 timesteps, or 8.
            A batched game that hides nothing gets at most 5,500, or one for 200 timesteps if more.
        episodes_per_iteration: play this many episodes before each update. The budget then sets
            the number of updates, and `updates` is a limit on it.
        default_iterations: with `episodes_per_iteration`, the iterations of a `learn` that is given
            no budget.
        replay_share: the replay buffer's size, as a share of the budget. Unless it is 0, the buffer
            holds at least 50,000 timesteps; it never takes more than 200 MB.
        patience: stop after this many updates without a new lowest loss.
        action_scale: the unit of actions and noise, in the env's units.
        noise, final_noise: exploration at the start and at the end, in action scales. The end is
            by default 0.8 with `delayed_exploration`, and otherwise 300,000 / timesteps, from 0.2
            to `noise`. In a long run of a batched game that hides nothing it is 200,000 /
            timesteps, or 1.2 if play shows rewards to be quadratic in the actions.
        delayed_exploration: most episodes start without noise, and μ learns mainly from states
            reached so. None does this if players see something that their rivals do not. `calm`
            is accepted as another name.
        refine_share: the share of the budget that goes to lowering the gain from deviating
            directly, after the Nash-Bellman updates; see `refinement.descent`. It needs a
            batched env. None gives it what the updates leave of a large budget, in the same games
            as `delayed_exploration`.
        memory: players recall their episode, and learn from paired episodes; see
            `nash_agents.memory`. The four settings below need it.
        bellman_share: the share of the first budget that goes to Nash-Bellman updates without
            memory, whose μ the paired updates then correct. None gives them none of 2 million
            timesteps or more, unless a batched env does not repeat from a seed; otherwise half, up
            to their default budget.
        nonlinear: the paired updates train an MLP on the history, as well as a linear rule for each
            step. None does so if there are no trembles.
        nudge: the spread of the nudges, in action scales: by default 0.1, or 0.5 if episodes do not
            repeat from a seed.
        tremble: the spread of one player's unnoticed trembles, in action scales: by default 0.7 if
            players see something that their rivals do not, and otherwise 0.
    """

    discount: Discount | dict[AgentName, Discount] | None = None
    share_networks: bool = True

    policy_layers: Layers = (32, 32)
    value_layers: Layers = (32, 32)
    advantage_layers: Layers = (32, 32)
    pool_layers: Layers = (8,)
    gated: bool = True
    value_sees_rivals: bool = True
    projection: bool = True
    detach_rivals: bool = True
    psi_penalty: float = Field(default=0.0, ge=0)

    optimizer: Literal["soap", "adamw"] = "soap"
    learning_rate: float | None = Field(default=None, gt=0)
    schedule: bool = True
    weight_decay: float = Field(default=0.0, ge=0)
    max_grad_norm: float | None = Field(default=None, gt=0)
    target_update_interval: int | None = Field(default=None, ge=1)
    keep_best: bool = False
    alternate: bool = False
    track_scales: bool = True
    batch_size: int | None = Field(default=None, ge=1, le=100_000)
    updates: int | None = Field(default=None, ge=1)
    episodes_per_iteration: int | None = Field(default=None, ge=1, le=100_000)
    default_iterations: int | None = Field(default=None, ge=1)
    replay_share: float = Field(default=0.25, ge=0, le=1)
    patience: int | None = Field(default=None, ge=1)

    action_scale: float | None = Field(default=None, gt=0)
    noise: float = Field(default=2.0, gt=0)
    final_noise: float | None = Field(default=None, gt=0)
    delayed_exploration: bool | None = None
    refine_share: float | None = Field(default=None, ge=0, lt=1)

    memory: bool = False
    bellman_share: float | None = Field(default=None, ge=0, lt=1)
    nonlinear: bool | None = None
    nudge: float | None = Field(default=None, gt=0)
    tremble: float | None = Field(default=None, ge=0)

    ALIASES: ClassVar[dict[str, str]] = {"calm": "delayed_exploration"}

    @property
    def calm(self) -> bool | None:
        """Another name for `delayed_exploration`."""
        return self.delayed_exploration


PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {
        "policy_layers": (32,) * 4,
        "value_layers": (32,) * 4,
        "advantage_layers": (32,) * 4,
        "pool_layers": (20,) * 3,
        "gated": False,
        "value_sees_rivals": False,
        "projection": False,
        "detach_rivals": False,
        "psi_penalty": 100.0,
        "optimizer": "adamw",
        "learning_rate": 0.003,
        "schedule": False,
        "weight_decay": 0.001,
        "max_grad_norm": 0.1,
        "target_update_interval": 50,
        "keep_best": True,
        "alternate": True,
        "track_scales": False,
        "default_iterations": 20_000,
        "episodes_per_iteration": 10,
        "replay_share": 0.0,
        "patience": 3_000,
        "noise": 1.0,
        "final_noise": 0.25,
        "delayed_exploration": False,
        "refine_share": 0.0,
    },
}


def make_settings(preset: str = "default", **overrides: Any) -> NashDQNSettings:
    """The checked settings of a preset, with `overrides` on top."""
    if preset not in PRESETS:
        raise ValueError(f"Unknown preset {preset!r}. {suggest(preset, PRESETS)}")
    return NashDQNSettings.checked(PRESETS[preset] | NashDQNSettings.renamed(overrides))
