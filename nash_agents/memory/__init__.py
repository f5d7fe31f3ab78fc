"""`NashDQN(env, memory=True)`: the advantage is fitted to paired episodes, and μ reads history."""
