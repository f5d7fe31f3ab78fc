"""Algorithm 1: the loop, the update, replay, exploration and the schedule."""
