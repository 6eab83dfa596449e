"""The tuning constants that several modules share. docs/tuning.md gives the reason for every constant."""

PEAK_GAIN = 50.0  # the most that a resonance amplifies: 1/(2ζ) at 1% damping
IMPOSSIBLE_GAIN = 2 * PEAK_GAIN  # an error that needs a larger gain was not caused by the input
GAIN_TOLERANCE = 0.3  # a piezo's gain changes by this share with the size of the signal
RATE = 0.3  # the ripple may change by this share for a factor e in speed
FAINT = 0.1  # a harmonic that the stage passes less of than this is not learned
SPEEDS = 10  # speeds kept apart in each direction
SAME_SPEED = 1e-3  # speeds within this share are one
WRONG_GAIN = 1.5  # a measured gain this far from the model's contradicts it
SIGMAS = 3.0  # standard deviations that make one value significant
MEMORY = 0.2  # λ: the weight of the newest trial in a running mean
ABRUPT = 0.3  # after a change of this share of the unlearned ripple, earlier trials are forgotten
GROWTH = 1.5  # an error has grown once it is this many times what it was
