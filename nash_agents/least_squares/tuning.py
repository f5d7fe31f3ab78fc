"""The tuned numbers of the least-squares learner.

They were chosen together on the markets, `dealers`, `portfolio`, pricing games, contests and
linear-quadratic games, with seeds from 10 up. A "width" is how far the exploring noise reaches.
"""

# The schedule.
ITERATIONS = 50  # in a run of up to a million timesteps; a longer one makes more
FEWEST_ITERATIONS = 20  # a run that cannot fill these with new samples replays earlier ones
STEP = 0.4  # the share of the way to the advantage's peak that μ goes in an iteration
SLOWEST = 0.3  # of `STEP`: what it falls to late in a run, or when the steps are mostly luck
HIDDEN_LAYERS_FROM = 0.15  # of a run; until then, the states that play reaches are still changing
SAMPLES_PER_TERM = 6  # what each regression should have

# The fit of V and A.
LAMBDA = 0.2  # the weight of later steps' residuals in a target, as in TD(λ)
UNIT_RIDGE = 100.0  # on V's hidden units, times the ratio of luck to signal in the targets
FIFTH = 0.7  # the share of the correction for Q's fifth power that is made; it is the noisiest
STATE_RIDGE = 1e-3  # keeps small the directions of the state in which play hardly varies

# The step of μ.
RADIUS = 0.4  # the longest step, in widths
RIDGE = 3e-3  # slows the directions of the observation, or memory, in which play hardly varies
HIDDEN_RIDGE = 1e-5  # the same for the hidden units
STEADINESS = 4.0  # how much less the hidden units react to the step than to other inputs
PULL = 0.2  # the share of the way to the mean policy that μ goes, when its steps are all luck
INDEPENDENT = 0.5  # what an iteration is worth in the mean policy, as rivals answer its luck
FLATTEST = 0.3  # a step's curvature is taken to be at least this share of the mean over steps
CONVINCING = 4.0  # the log-likelihood ratio at which the hidden units come into use
CONVINCING_PAST = 8.0  # the same for the memory, which is put to that test once for every rule

# Exploration.
ROUGHEST = 0.13  # Q's cubic and quartic terms may at most be this large beside its lower ones
BIAS = 0.45  # and at most this, times the square root of the policy's error in widths
# The noise reaches until Q's quadratic term is the first number times the env's luck, or as far as
# the second number of standard deviations of μ's actions, whichever is further.
WIDE = 3.0, 1.7  # a linear policy is learned equally well on any states
BENT = 0.7, 0.9  # any other is best learned near those that the real game reaches
WARY = 0.15, 0.8  # without memory, a player takes its own noise for news about what rivals hide
FAINT = 0.3  # the most that the first number is, until play has shown Q to be quadratic
SURELY_BENT = 15.0  # the log-likelihood ratio for the hidden units at which `BENT` applies
# `NashDQNSettings.tremble` at first and at most. A policy without memory needs more, since a rival
# who remembers can mislead it whenever it reads much into what it sees.
TREMBLE, TREMBLE_WITH_MEMORY = (0.9, 5.0), (0.4, 2.0)
LEAST_TREMBLE = 0.2  # what it falls to with memory, since it makes the game noisier than it is
CIRCLED = 3.0  # a tremble that had to rise this far marks a game in which refinement pays
BY_CHANCE = 3.0  # times the luck in it: the squared way to the peak that a μ at rest can show
UNSETTLED = 0.1  # μ is not at rest while the peak lies this many widths away
