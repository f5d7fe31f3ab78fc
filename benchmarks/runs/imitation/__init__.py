"""A network that imitates a black-box policy, so that a run can store it without a pickle."""
