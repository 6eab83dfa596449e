"""The tuning constants of the adaptive law and the guard. docs/tuning.md gives the reason for each."""

# What is assumed of a stage.
PEAK_GAIN = 50.0  # the most that a resonance amplifies: 1/(2ζ) at 1% damping
GAIN_TOLERANCE = 0.3  # a piezo's gain changes by this share with the size of the signal
RATE = 0.3  # the ripple may change by this share for a factor e in speed
STEP_RATE = 0.02  # and the step length by this share
FAINT = 0.1  # a harmonic that the stage passes less of than this is not learned

# The estimator.
SPEEDS = 10  # speeds kept apart in each direction
SAME_SPEED = 1e-3  # speeds within this share are one
PRIOR_SHARES = (1.0, RATE**2, RATE**4, RATE**8)  # the first guess at Λ, over a coordinate's power
PRIOR_ROUNDS = 3  # of MacKay's iteration
POOL_WIDTH = (0.08, 1.5)  # coordinate i is pooled over 0.08·i + 1.5 neighbours either side
EXTRAPOLATION = 0.25  # the trend is followed for this share of the learned range beyond its ends

# The step.
PROBE = 5.0  # a probe is this many times the noise
RISK = 0.25  # a step may add this share of the unlearned ripple, if the gain is the worst possible
TRIM = 0.3  # a step under this share of the input is always taken
WRONG_GAIN = 1.5  # a measured gain this far from the model's contradicts it
BELOW_RESONANCE = 0.75  # harmonics are left alone from this share of an unmodelled resonance up
MOST_BARRED = 0.15  # learning stops if those hold more than this share of the unlearned ripple

# The tests.
SIGMAS = 3.0  # standard deviations that make one value significant
POOLED_SIGMAS = 4.0  # the same for the detector, which tests every coordinate in every trial
CORRELATION = 0.7  # two outliers that correlate by this much show one change
MEMORY = 0.2  # λ: the weight of the newest trial in a running mean
ABRUPT = 0.3  # a change of this share of the unlearned ripple makes all earlier trials void

# The guard.
SHAKING = 2.2  # the stage shakes once an error is this many times its unlearned size
MATTERS = 0.35  # a harmonic matters from this share of the whole unlearned ripple
GROWTH = 1.5  # three rises in a row diverge if, without the largest, they multiply the error by this
HISTORY = 32  # trials that it remembers
NEAR_SPEED = 0.05  # it compares trials whose speeds are within this share
