"""V, the advantage and the policy."""
