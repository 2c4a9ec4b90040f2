"""How hard a round's sampling works. d counts the parameters."""

from itertools import product

from gp_inverse.tunable import Tunable


class SamplingTuning(Tunable, name="sampling"):
    TEMPERING_CHAINS, FINAL_CHAINS = 250, 1000  # to find the modes, and to weigh and report them
    CHAINS_PER_DIMENSION = (
        16  # a proposal that is fitted to the chains needs more in more dimensions
    )
    KEPT_POINTS = 4000  # their sampling noise is a fifth of the default tolerance
    KEPT_CANDIDATES = 2000  # for several batches, between two fits
    ROUND_THINNING, FINAL_THINNING = 6, 20  # at most, for chains that mix slowly
    HOPING_CHAINS = 400  # They must place a share of a twentieth to within a fifth of it.
    SPREADING_SWEEPS = 40  # at most, for a result's ends to stand still. Half will do for a test.
    FAR_GAIN = (
        20.0  # nats, of the expected over the reported likelihood. Less is an interval's end.
    )
    ROUND_MEMORY, ROUND_BRIDGE_DRAWS = 0.2, 800  # a result mixes on, and has an evidence of its own
    MOST_TEMPERED_DIMENSIONS = 40  # and in more than these, it finds no mode that the runs have not
    MOST_QUICK_CHAINS, QUICK_ESS = (
        500,
        0.3,
    )  # from a start nearby, with few temperatures to go wrong in
    NEAR_ENOUGH, REWEIGHTED_GAP = (
        3.0,
        0.5,
    )  # spreads of log weights: to temper over, or only resample
    SETTLING_SWEEPS = 4  # for a cloud that began too narrow. Each can nearly double its width
    # What a descent's curvature is divided by, and what the prior's is multiplied by.
    NORMAL_SIZES = tuple(product((0.1, 1.0, 10.0, 100.0, 1e4), (1.0, 30.0, 1000.0)))
    WARM_VARIANCE = 2.0  # times d, of the log density over a warm start: about a width off per axis
    BEST_RUNS = 4  # put among the particles, so that a narrow mode is not lost
    RUNS_AS_HINTS = 40  # the best, at which a cloud is asked whether it has lost their mode
    LEVEL_STEPS = 40  # of expectation maximisation, each of which can move a level thirtyfold
    SETTLED_LEVEL = 0.25  # in logs: about the width of a level's own posterior
    LEAST_SURVIVORS = 0.05  # of a cloud, once a failing region is cut out. Fewer cannot carry on
    SAMPLING_CHANGE = 0.03  # between two rough samplings of one posterior, at most
    NEARBY_CHANGE = 0.3  # and between two that did not start from the prior
    GAP_DRAWS, CHANGE_DRAWS = 200, 1000  # on which two likelihoods are compared, roughly and well


class Results(Tunable, name="results"):
    DRAWS, INTERIM_DRAWS = 10_000, 5000  # of a result, and of one that a later round replaces
    INTERIM_THINNING = 4  # at most, for chains that mix slowly
    LARGEST_DRIFT = 0.05  # a divergence, from the draws that were judged to those of the result
    FEWEST_WRITTEN_VALUES = 5  # among posterior draws that a template has rounded


tuning = SamplingTuning()
