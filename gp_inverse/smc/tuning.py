"""The sampler's tuning constants, each with its reason."""

from gp_inverse.tunable import Tunable


class SamplerTuning(Tunable, name="sampler"):
    # Mixing is measured by the correlation between the starts and the ends of the chains.
    MIXED = 0.5  # enough for the next temperature, as all of a chain's states are kept
    LAGGING = 0.6  # at some temperature, after all the effort allowed: the cloud fell behind
    UNMIXED = 0.9  # the chains have hardly moved
    FORGOTTEN = 0.02  # the final draws owe no more than this to the tempering
    TAILS_FORGOTTEN = 0.3  # and so many of the outermost chains may still be where they were
    KEPT_CORRELATION = 0.35  # between the final draws of one chain
    WORTH_OF_A_CHAIN = 8  # independent draws that its kept states must make up, at the most
    TAIL_SHARE, LEAST_TAIL_CHAINS = 0.04, 20  # whose return is counted, at each end of a coordinate
    SPREADING_SWEEPS = 4  # A cloud's ends move far more slowly than its chains forget their starts.
    SPREADING_SIGMAS = 2.5  # of the share of the chains that have passed an end, by chance
    SLOW = 0.65  # after a whole sweep: the chosen move needs the help of stretch moves
    DRIFT_SIGMAS = 4.0  # of a sign test. Resampled starts are not quite independent, hence not 3
    TAIL_POINTS = 2000  # enough to place a 1% point, and quick to sort
    CAUTIOUS_POWER = 0.3  # of the ESS fraction, when stretching: heavy-tailed weights overstate it
    # If the likelihood still rises after a step, the weights missed a tail. The step is taken back.
    RETREAT, RECOVERY = (
        3.0,
        1.5,
    )  # the longest step is divided by one, and then regrows by the other
    LEAST_PACE = 0.01  # of the exponent. Below it only more sweeps can help
    LAST_INCREMENT = 1e-13  # a cloud that widens nears exponent 1 by steps that rounding would lose

    # The Crank-Nicolson move
    TARGET_ACCEPTANCE = 0.35  # between the optima of a random walk in many dimensions and in one
    GOOD_JUMP_ACCEPTANCE = 0.3  # above it, another mixture component is not worth looking for
    USEFUL_JUMP_ACCEPTANCE = 0.1  # between modes: the mixture then does better than gradients
    GOOD_CORRELATION = 0.4  # and likewise below this
    EVEN_SHARE = (
        0.1  # of the jumps go to all components alike, so that a small mode is still visited
    )
    PLANTED_WIDTH = 0.3  # of the cloud's, to start from: a mode that was lost is usually narrower
    OWN_HALF_SHARE = 0.03  # a trace of its own half keeps a component that the other has not found

    WIDENING = 0.6  # over the root of d: the same loss of acceptance in any dimension
    JUMP_PERIOD = 3  # steps
    POINTS_PER_CHAIN = 1.5  # independent ones, that the states of a block are worth to a fit

    # Bends
    DEEPEST_BEND = 6  # coordinates: a cubic in so many has 84 terms
    BENT_DIMENSIONS = 24  # In more, the longest axes are only those that the data leave alone.
    POINTS_PER_TERM, TERM_COST = 8, 3.0  # the least, and a term's price in halves of a nat
    BEND_REACH = 6.0  # standard deviations. Beyond them a cubic would soon overflow
    BEND_RIDGE = 1e-10  # In a thin valley, the terms of two coordinates are nearly the same.
    BENDING_POINTS = 1500  # about. More add little, as those of one chain are alike

    # The stretch move
    WIDEST_STRETCH = 3.0  # the sd of a log factor: a heavy tail is nearly flat in log distance
    STRETCH_MARGIN = 0.25  # of the cloud's range: much farther out, a likelihood may overflow
    SHORTEST_STEP = 0.02  # of the widest. Steps spread evenly over the decades in between

    # The move between walls
    PRESSED = 2.5  # widths of the prior from its middle: within a sixtieth of a uniform one's end
    STRAIGHT = 0.99  # a correlation with its feature, below which a free coordinate is bent

    # Leaps
    GAP = 0.2  # of a marginal's range, with no particle in it: it parts two modes

    # The Hamiltonian move
    CRAWLING = 0.8  # after one block: four then leave nearly half, and cost what trajectories do
    GRADIENT_DIMENSIONS = 16  # in fewer, the other moves are cheaper, and cross between modes
    LEAPFROGS, TRAJECTORIES = 16, 2  # a trajectory's steps, and the trajectories of a block
    FIRST_LEAPFROG_STEP, LONGEST_TRAJECTORY = (
        0.08,
        2.5,
    )  # in sds of the cloud: beyond, it turns back
    LEAPFROG_RANGE = 4.0  # a chain's step is up to so many times shorter than the tuned one
    TRAJECTORY_ACCEPTANCE = (
        0.7  # near the optimum, on the side where narrow spots are still entered
    )
    GRADIENT_CHAIN_SHARE, GRADIENT_CHAINS_PER_DIMENSION = 0.25, 4  # such chains cost and give more
    MASS_SHRINKAGE, NEW_MASS = 1e-4, 0.4  # towards the diagonal; the share of the latest cloud
    PROBED_POINTS, PROBING_STEP, SLOPE_TOLERANCE = 16, 1e-3, 0.2  # of the test for gradients

    # The normal start
    NEWTON_STEPS, NEWTON_PAIRS_PER_DIMENSION = (
        14,
        2,
    )  # twice the draws that fix a quadratic's curvature
    MOST_NORMALS, NEARLY_AS_GOOD = 6, 8.0  # that a start mixes, and how far below the best in nats
    START_WIDENING = 1.3  # The variational bound favours a normal that is too narrow.
    NARROWEST_START = 1e-4  # of the prior's width: a cloud may have collapsed, and widening is slow
    ROUGHLY_CLOSE = 5.0  # In few dimensions a temperature costs little more than a Newton step.
    CLOSE_ENOUGH = 1.5  # the sd of the log weights: two temperatures cover that
    FLATTEST_CURVATURE = (
        0.3  # relative to the present normal: below it, an estimate is mostly noise
    )
    WIDTH_DAMPING = (
        0.6  # the share of the way to the new widths, in logs, which averages that noise
    )
    MOVE_SHARES, JUDGING_DRAWS = (
        (1.0, 0.5, 0.2, 0.05, 0.0),
        24,
    )  # of a Newton step, for a line search

    # Climbs to lost modes
    CLIMBS = 64  # A basin of a twentieth of the prior is then missed once in 25 times.
    CLIMB_STEPS, CLIMB_MEMORY, CLIMB_GAIN = 40, 6, 0.05  # An end need only be inside its mode.
    CLIMB_LENGTHS, CLIMB_DIFFERENCE = (1.0, 0.2, 0.02), 1e-6  # of a step, and of the prior's width
    WAYS_TO_A_PEAK, POINTS_ON_A_WAY = 4, 9  # straight ones, from the nearest particles
    VALLEY_DEPTH = 2.0  # in nats: a shallower dip does not part two modes
    NEGLIGIBLE_SHARE = 1e-3  # of the posterior: ten of the default draws
    LOWEST_PEAK = (
        0.02  # of the particles lie lower. So low a mode needs breadth, which tempering finds
    )
    MOST_LOST_MODES = 4  # that are put back. More get a warning

    # The evidence
    BRIDGE_DRAWS = 4000  # of the reference density: the error is then about 0.02 at a good overlap
    WEIGHING_DRAWS = 800  # for the shares of modes, which jumps then mend
    BRIDGE_ITERATIONS = 12  # the fixed point is reached in about five, unless the overlap is poor
    BATCHES = 20  # of whole chains, whose means are independent, for a variance


tuning = SamplerTuning()
