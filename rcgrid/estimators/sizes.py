"""Checks of an estimator's sizes, which run before its first step spends any time."""

from rcgrid.numerics.memory import require_at_most, require_memory

# Each is hundreds of times its default, and takes many hours on small data.
_MOST_CHAINS = 1000
_MOST_DRAWS = 2_000_000
_MOST_NODES = 1_000_000


def require_room_for_draws(chains: int, draws: int, tune: int, numbers_per_draw: int) -> None:
    """Refuse a sampler's run. Tuning draws count, since they are held until a chain ends."""
    total = chains * (draws + tune)
    what = f"{total:,} draws in all (chains: {chains:,}, draws: {draws:,}"
    what += f", tune: {tune:,})" if tune else ")"
    instead = "Use fewer draws: a few thousand in all are usually enough."
    require_memory(total * numbers_per_draw, what, instead)
    require_at_most(total, _MOST_DRAWS, what, instead)
    require_at_most(chains, _MOST_CHAINS, f"{chains:,} chains", "Use fewer: 4 are usual.")


def require_room_for_nodes(nodes: int, n_random: int) -> None:
    what = f"{nodes:,} nodes for each person"
    instead = "Use fewer nodes, or leave nodes out to have their number chosen."
    require_memory(3 * nodes * n_random, what, instead)
    require_at_most(nodes, _MOST_NODES, what, instead)
