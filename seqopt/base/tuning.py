"""Every tuning constant of the numerical core, with its reason.

Work is counted in entries of a sparse product, about a nanosecond each. "A step" is the usual size
of one observation's LLR.
"""

# Floating point
ROUNDING = 1e-14  # the relative noise of a sum of some hundred terms
TINY = 1e-300  # keeps a denominator positive
MAX_EXPONENT = 300.0  # the product of two such exponentials is still finite
TIE_TOLERANCE = 1e-12  # relative differences below this are ties
SAME_LLR = 5e-10  # LLRs this close are one point; half of what a monitor takes for a tie
CLEARANCE = 1e-7  # keeps a node or a threshold clear of such ties
INFINITE_LLR = 1000.0  # stands for ±∞; far past any threshold that can be evaluated
FOLD = 0.7548776662466927  # irrational, so that LLR + FOLD·clock tells lattice points apart

# Sizes
MAX_POINTS = 5_000_000  # of a chain: about 1 GB to solve
MAX_NONZEROS = 150_000_000  # of an explicit H: about 2 GB
MAX_SCANNED = 500_000_000  # moves of a stencil, zeros included: ten seconds to assemble
MAX_ENTRIES = 40_000_000  # of a factorisation, a transform or a mesh's rows: 320 MB
MAX_DENSE = 4500  # points of a dense matrix: 160 MB, and two seconds to factor
MAX_LLR = 60  # z = e^±60 is past what any LP solver can scale
MAX_RUN_LENGTH = 1e13  # beyond this, rounding has eaten the equations
MAX_WORK = 6e10  # of one design or evaluation: about a minute
DESIGN_PRODUCTS = 100  # a design takes at least the work of so many products with its LP's H
CHUNK = 4_000_000  # entries handled at a time, to keep temporaries near 100 MB
TEMPORARIES = 20  # numbers that are held for each entry of H while it is made
# Entries from which a transform outgrows the cache, so that half the bytes take half the time.
LARGE_TRANSFORM = 2_000_000
IN_CACHE = 200_000  # entries of H that are spelled out at a time

# The work of things, by which the cheaper of two methods is chosen
CALL_OVERHEAD = 4000  # of a few NumPy calls
DENSE_SPEEDUP = 6  # entries of a dense product in the time of a sparse one
LU_SPEEDUP = 15  # multiplications of a dense LU in that time
BAND_SPEEDUP, BAND_OVERHEAD = 10, 12  # the same for a banded LU; and filling and using its band
# Rows this short suit a sparse LU, at this work a point. Three or more steps fill it in, so
# longer rows are factored only where GMRES has failed.
THIN_ROW, SPARSE_LU_WORK = (5, 16), 2500
SUBSTITUTION_WORK = 30  # per entry of a triangular solve, SciPy's checks included
TRANSFORM_WORK = 20  # per number of a Fourier transform, there and back
GMRES_WORK = 50  # per unknown and iteration, besides the product
POINT_WORK = 100  # per point of evaluating a policy, besides its equations
LANDING_WORK = 100  # of sharing one position or one cell among nodes
NODE_WORK = 200  # per quadrature node
MAX_FACTOR_WORK = 5e9  # of an LU that stands in for a slow GMRES
BAND_SAMPLE = 24  # rows from which a bandwidth is judged

# Linear equations
LINEAR_TOLERANCE = 1e-11  # of a final solve; the certificate asks for 2e-7 after a long test
ROUGH_TOLERANCE = 1e-3  # of a solve far from the optimum
STEERING_TOLERANCE = 1e-4  # of arrivals that only choose the next step
TYPICAL_ITERATIONS = 40  # of GMRES for the values and the arrivals together
GMRES_BASIS = 50  # vectors kept before a restart
GMRES_RESTARTS = 2, 20  # before an LU is tried; and if that is too large
COARSE_GROUPS = 40, 12  # along the LLR and across the layers: the coarse LU takes milliseconds
COARSE_SAMPLE = 400_000  # entries of H from which the coarse equations are averaged
COARSE_LEAK = 1e-9  # keeps them regular where a group's sampled rows never leave it
# The share of the points going on that may change before the coarse equations are made anew.
# Making them costs about as much as three products, and stale ones cost one or two more.
STALE_SHARE = 0.1
# The coarse equations sample at most this share of a product's work: an entry costs 30 times more.
SAMPLE_SHARE = 0.05
# Residuals are measured in units of the balance. Where that spans more than usual, as for tiny
# error probabilities, the tolerance shrinks to keep the smallest values accurate; down to rounding.
USUAL_RANGE, LEAST_TOLERANCE = 1000, 2e-15
# A cycle this long tells of a long test. That repays more groups along the LLR, and a full sample.
SLOW_CYCLE, FINE_GROUPS = 40, (150, 6)
PERIODIC_LEAK = 10  # per step, over nodes²: about the rate at which a diffusion leaves the grid
SUMMED_LAYERS = 150  # up to which that preconditioner costs less than the products that it saves
SINGLE_ROUNDING = 5e-7  # the relative error of a product in single precision, with room to spare

# Policy iteration
MAX_POLICY_ITERATIONS = 5000  # a handful is usual
BELLMAN_TOLERANCE = 2e-10  # an action must be cheaper by this share to count as better
LOOKAHEAD = 0, 0, 4, 16, 64, 200  # Bellman steps before each improvement, by round

# The search for the multipliers
MAX_COLUMNS = 300  # two constraints take about 30
MAX_PIVOTS = 100  # of the master LP after one new column; a few are usual
LEAST_PIVOT = 1e-11  # relative to the largest in its column
MAX_BOX_MOVES = 60  # enough for λ to cross its whole range
FIRST_RADIUS, LEAST_RADIUS = 0.02, 2e-3  # of the box on log λ: about the error of a guess
BOX_GROWTH, MAX_BOX_RADIUS = 3, 3.0  # it grows quickly, but one move stays within 20 times
WHOLE_BOX = 60  # a radius that holds any λ
BOX_GAP = 1e-3  # the box moves once the optimum within it is known to this share
NEGLIGIBLE_PRICE = 1e-13  # λ·target below this is 0
LEAST_PRICE = 1e-3  # λ·target from which a λ of 0 starts to grow again
PRICELESS = 1e9  # no test is worth this much λ·target, so the LP is unbounded
DUALITY_GAP = 1e-10  # relative; well within the certificate's 2e-7
# The linear model errs by about λ·target·miss², so its optimum is sought to this share of that.
MODEL_GAP = 1e-4
TARGET_TOLERANCE = 1e-9  # the relative miss of a target in an LP's solution
MAX_NEWTON_ROUNDS, NEWTON_RETRIES = 150, 4  # eight rounds are usual
PRICE_GROWTH = 3, 100  # the most that λ may grow in a round; and from its first guess
TRUSTED_MOVE = 0.5  # after a smaller move of log λ, the next is sought close by
FORCING = 0.1  # an evaluation's tolerance, per squared distance from the optimum
PATIENCE, PROGRESS = 5, 0.9  # an iteration has stalled if 5 rounds gain under a tenth
MAX_SECANT_STEPS = 15  # they only have to come near
NEAR_TARGET, NEARER = 0.1, 0.15  # in log error, where Newton takes over; less if it then fails
FIRST_ELASTICITY = 0.7  # −d log λ / d log error is about 1 without a horizon, and less with one
ELASTICITY_RANGE, ELASTICITY_GROWTH = (0.02, 30), 1.3  # seen in practice; tried if unmeasurable
LEAST_LOSS_RATIO = 1e-6  # a loss this far below its target is as good as 0

# The walk
ROUGH_PANELS, FIRST_PANELS = 4, 16  # between quantiles: to size things up; for the first step
FIRST_FINER = 24  # times the panels of later steps, at most: errors of 1e-12 are then good to 1e-6
# Only so many panels are multiplied per unit of a step's LLR, which counts as at least this.
FIRST_ENOUGH, FIRST_LEAST = 9, 5.3
STRETCH_PIECES = 16  # into which a quadrature node beside a threshold is cut: finer than its table
# A walk lingers within this LLR of its start, a few cells of a grid, and these widths of the state.
LINGERING_LLR, LINGERING_STATE = 0.15, 0.35
LINGERING_NODES = 5, 1.3  # states and LLRs on each side of the start, per √(nodes of the state)
CROWDING = 2.3  # their outermost cell is cosh(2.3) = 5 times as wide as the innermost
MAX_LINGERING = 10_000  # looks; a few are usual
NEGLIGIBLE_MASS = 1e-13  # of one step
QUADRATURE_MASS = 1e-5  # by which the rough quadrature may miss a total mass of 1
NEGLIGIBLE_SURVIVAL = 1e-10  # the chance of a run that stages are not laid out for
FLAT_LLR, FLAT_NODES = 1e-12, 8  # this many nodes with one LLR are an atom
JUMP_RATIO = 8  # a rise this many times its neighbours is a jump
SHORTEST_RUN = 8  # fewer nodes are quicker shared out one by one
LARGE_STEP = 2.0  # rare larger increments must not hide the usual small ones
MEAN_OVER_SD = 0.8  # E|X| / sd for a Gaussian
LEAST_STEP = 1e-5  # a test of 1/step² observations then keeps five digits
LEAST_TILT = 1e-4  # a smaller one loses more to rounding than it gains in accuracy
MAX_STEP_TILT = 3.0  # with more per step, the drift decides and the tilt plays no part
TILT_TOLERANCE = 1e-8  # relative; a long test's figures are off by a hundredth of it
OVERSHOOTS = 1.2  # both thresholds together, in steps (Siegmund's 2 × 0.583)
SPARE_STAGES = 10  # for tests too short for a diffusion's rate to hold
STEADY_CLOCK = 1e-8  # a clock whose steps agree to this is a multiple of n
MAX_KAPPA = 10  # e^(κ·LLR) must not overflow
CLOCK_DEPTH, CLOCK_POWERS = 6.0, (32, 16, 8, 4, 2)  # P passes the clock's floor once in e^6 runs

# Groups of observations
# Nodes to a group's sd, times √panels: with few layers, and with many. The first gives 2e-6.
GROUP_DENSITY = 64, 12
GROUP_ORDER = 6  # nodes that share an observation: five moments then survive any size of group
GROUP_STATES = 17  # nodes of a continuous state, where only the LLR's law is asked for
GROUP_SPACING = 4  # times a usual step or an LLR of 1, the most that a group's sd counts for
GROUP_PANELS = 4, 256  # an observation's quadrature has two nodes to the group's one, up to this
GROUP_REACH = 16, 5  # a partial sum is followed to twice the region, this far, and so many sd more
OPPOSITE_JUMPS = 1e-7  # or further, until two far jumps that cancel are this rare
GROUP_RANGE = 20  # sd that a group's law spans
GROUP_NOISE = 2e-15  # of its peak: what a Fourier transform leaves where there is no mass
GROUP_NODES = 2**15, 2**16  # the most along the LLR, times √panels; more for narrow peaks
MAX_GROUP_ENTRIES = 3e6  # in all: 0.3 s to square
GROUP_ATOMS = 600  # of each half that are paired exactly: 40 ms. Lighter ones are spread
FAINT_ATOM = 1e-18  # no target could notice all lighter ones together
FINE_UNIT = 2e-4  # the totals of a group that lie closer than this are as good as continuous
GRAINY_FLOOR = 5e-4  # the error that atoms leave by being spread
FEW_LOOKS = 6000, 3.0  # so few points afford this fineness, which gives z bounds to 1e-3
EVEN_GAPS = 1e-7  # relative; gaps that agree this well are equal
# Narrow peaks of the LLR's law are sought on scales from and to these shares of a step, since a
# usual grid resolves wider ones; on so many scales; and at so many quantiles.
PEAK_SCALES, PEAK_PROBES = (1e-8, 1 / 8, 48), 128
PEAK_WEIGHT = 0.25  # times √scale, the least mass of a sum's peaks; a χ² pole has less
# A pole is less rough than this, and on a scale so many times smaller still has this share of it.
POLE_ROUGHNESS, POLE_FADING = 0.6, (8, 1 / 6)
HALF_ROUGH = 1.5  # sd of a Gaussian peak, at which scale the search finds it half rough
PEAK_POINTS = 60_000, 600_000  # the most that peaks add to a first grid, without and with stages
EARLY_END = 4  # few runs end in under the mean length over this
STEEP_PEAK = 0.03  # of a step; Newton's method seldom finds a narrower peak
PEAK_CELLS = 1.5  # a grid moves a peak that it blurs by up to so many cells
TABLE_GAIN = 4  # the most that a table's error is believed to fall with 2.25 times the panels
TABLE_GOAL = 1e-4  # a first step's table is refined only for a larger error

# Vector observations
MAX_LISTED = 30_000, 500_000  # values of a discrete law that are listed, and the numbers in them
FAINT_FACTOR = 1e-22  # a lighter outcome of one factor is dropped; a million are still faint
MAX_SHIFTED_COPIES = 8  # of a continuous factor's nodes, one for each atom of the other factors
# Of a sum of factors, without and with a clock. Nodes to a step: per panel, as a scalar quadrature
# has them; and per √panels, as a clock's goal is far lower.
SUM_DENSITY = 16, 4
SUM_NODES = 16_000, 700  # the most in all where a tail is long, times √(panels / factors)
PEAK_SUM_NODES = 4  # times as many for narrow peaks, between which most are empty
LEAST_SUM_DENSITY = 4  # nodes to a step, however long the tail: six then share it without a ripple
MAX_SUM_PANELS = 1024  # half a million nodes; a test of one look can afford them
MAX_SUM_TICKS = 200  # nodes along the clock, unless they would then be wider than its own
LONGEST_TICK = 50.0  # takes a clock from one end of its range to the other
SMOOTH_SUM = 1e-8  # of its peak; a density with smaller sixth differences is interpolated
FACTOR_REACH = 60  # of LLR past twice the thresholds, which may yet widen: e^−40 of the runs return
FACTOR_PANELS = 2  # a factor's quadrature has two nodes to the grid's one
HEAVY_ATOMS = 100, 1e-4  # so many of at least this mass stay exact beside the grid
GRAIN_PANELS = 16, 64, 256  # tried in turn, to tell how heavy the other atoms are
FAR_FACTORS = 1e-6  # the chance of two LLRs past the grid's ends that may have cancelled
MAX_POOLINGS = 200  # of negative masses; a few are usual

# Quadrature
# Divided by panels²: the error allowed in one panel's mass, and the missing mass worth a search.
PANEL_ERROR, MISSING_MASS = 1e-7, 1e-4
# The most by which the few floats next to a pole misjudge their mass.
ZONE_ERROR = 4e-6
# A law whose mass is further than this from 1 is refused.
MASS_ERROR = 1e-4
# Beyond this many gaps, as in a fine histogram, each gets fewer panels: but at least four, whose
# eight nodes show a stretch of constant LLR for what it is.
MANY_GAPS, LEAST_PANELS = 400, 4
MAX_PANEL_HALVINGS = 1100  # from 1 down to the smallest float
MAX_NEW_PANELS = 40_000  # from halving; a density that needs more is rough everywhere
NARROWEST_PANEL = 16  # floats in a panel that is not halved again
MAX_PANEL_SEARCHES = 60  # for missing mass; each finds one narrow peak
SEARCH_PANELS = 64  # into which a search cuts a panel

# A continuous state
PILOT_RUNS, PILOT_STEPS, PILOT_DRAWS = 3000, 600, 400_000  # a few hundredths of a second
PILOT_MARGIN = 0.5  # past Wald's thresholds, within which pilot runs go on
MAX_STATE = 1e100  # its square must be finite
RARE_STATE = 2e-6  # the share of the pilot's states that the axis leaves out at each end
SYMMETRY = 1e-8  # to which mirrored steps must agree for the state to be folded
TYPICAL_SCORES = 7  # quantiles at half normal scores, out to ±3.5
STATE_SPACING, STATE_CELLS = 0.2, (10, 24)  # in asinh(state / width); cubics then err by 1e-3
FAR_STATE = 5.0  # past this asinh(state / width), where only an explosive one goes, nodes thin out
WIDTH_IN_STEPS = 3.0  # the most that the even part of the axis spans, in steps of the state
STATE_ORDER, CLOCK_ORDER = 6, 4  # nodes that share a landing; a region has a kink in the clock
CLOCK_SPACING, MAX_CLOCK_CELLS = (0.15, 0.4), 24  # one step of the clock, within these limits
CLOCK_CENTRE = 0.25  # of the clock's top: its nodes are even within this of there, then geometric

CONFINED_CELLS = 48  # of a filter, along which thresholds vary by several units of LLR
LEAST_CELLS = 4  # of a state, or of its first coordinate

# A state of two numbers
SURVEYED_STATES, TYPICAL_PAIRS = (
    500,
    24,
)  # of the pilot's: to question the processes; to size a step
FEW_VALUES = 12  # a number with no more values has a node on each
BOUND_REACH, BOUND_HALVINGS = 8, 26  # a number's bounds are sought within so many ranges, to 1e-7
RARE_PAIR = 1e-4  # the share of the pilot's states that each axis leaves out at each end
PLANE_CELLS = 18, 6  # along the first coordinate, and across; thresholds vary less across
ACROSS = 0.6  # the same ratio of nodes, where a grid is given by one count
PLANE_ORDER = 3  # nodes that share each coordinate. Four are unstable where a filter is sticky
MOST_STRETCH = 10  # times its even part, the range of a coordinate; for the same reason
MOST_NODES = {"plane": 400, "filter": 800}  # along the LLR, at first
PLANE_GRIDS = 1.8  # times as many grids are held at once, for the error along a third axis
MAX_PLANE_WORK = 2e7  # of a product; a design then stays under 2 GB
USABLE_ERROR = 0.01  # past this, constant thresholds are preferred if their figures are surer
HOPELESS_ERROR = 0.06  # of a rule on the first grid: no affordable one brings that to 1%
SHAPING_WORK = 2.5e10  # after which thresholds that vary with the state give way to constant ones
PATH_LOOKS, PATH_OUTCOMES = 300, 6000  # for which, and at each, single runs are followed: a second
LIGHT_PATH, SAME_PATH = 1e-7, 1e-4  # a lighter run is left to the grid; closer runs are one
# A filter is lumpy if this share of the runs lies within this LLR; a grid then errs by over 0.1%.
LUMP_SHARE, LUMP_WIDTH = 0.03, 0.02
LUMP_STRIDE = 8  # of the pilot's runs, every so many are tried as the start of a lump
CONVERGING_GAPS = 1e-13, 1e-7  # between states, relative: more than rounding, and less than intent
NEAREST_BOUND = 1e-7  # of a filter's range; its bounds are known no better
SAMPLED_RUNS, SAMPLED_DRAWS = (4000, 30_000), 500_000  # at once, and in all: a third of a second
SAMPLED_STEPS, SAMPLED_REST = 1000, 2e-3  # observations, and weight left, before a grid takes over
SAMPLED_PANELS, SAMPLED_BANDS = 8, 6  # of the observation's quadrature; of each number of a state
LUMPY_STATE = 0.5  # the state's fineness with stages, where a grid gives only shape and slopes
JUMP_STEPS, JUMP_MOVE = 5, 0.5  # of Newton's method or a bisection; the longest shift
JUMP_SLACK, JUMP_EXCESS = 4e-3, 5e-3  # an unspent error, and a run length over the optimum, that do
LATER_LOOKS = 0.5, 1, 1.5  # mean run lengths, after which alone the thresholds are shifted
JUMP_WORK = 5e9  # of shifting later looks alone
FIRST_MARGIN, MAX_MARGINS = 1e-3, 9  # of LLR, by which a threshold is moved past a run; it doubles
# A step stays within a cell as far as it has the phase of none at these multiples of π / cell.
STAYING_WAVES, MOST_STAYING = (1, 0.7, 0.45), 0.95
# The only fineness of a plane in groups. With more states, a group's sums get too few LLR nodes.
GROUPED_PLANE = 0.6, 0.6, 1, 1.5
ROUGH_PLANE, LP_PLANE = 7, 11  # nodes along the first coordinate, to size things up and in the LP

# The span
MARGINS = {  # of LLR past Wald's thresholds, by what the optimal ones vary with
    "constant": 1.0,
    "varying": 2.0,
    "horizon": 3.5,
    "clock": 4.0,
    "state": 5.0,
    "plane": 2.5,  # its far nodes are hardly visited, and each LLR node is dear
    "widening": 3.0,
}
MARGIN_STEPS = 3  # a margin of this many steps is enough for constant thresholds
KIEFER_WEISS_REACH, REACH_GROWTH = 1.3, 0.2  # times Wald's thresholds; more at each widening
# Where Wald's region is narrower than this, so many times its reach hold the optimal thresholds.
NARROW_REGION, NARROW_REACH = 2.0, 2
STAGE_GROWTH = 3  # at each widening
PRICE_BOUND = 10, 30  # λ·target ≤ 10 + 30 / step², several times Wald's approximation

# Lattices
MAX_LATTICE = 400_000, 1_500_000  # points without and with stages: a tenth of a second to solve
MAX_LATTICE_ENTRIES = 5_000_000, 15_000_000  # a second to assemble; with stages a grid has more
# Points and moves of a search for all: under half a second. With a clock a grid is needed as well.
MAX_SEARCHED = {False: (250_000, 2_000_000), True: (60_000, 300_000)}
MAX_PARTIAL = 20_000, 200_000  # the same of a search for the heaviest: more gain little
LATTICE_FLOOR, PARTIAL_LATTICE_FLOOR = 1e-15, 1e-5  # lighter points are not followed
PARTIAL_MARGIN = 0.03  # of LLR past the ends, from where a grid would share an atom back inside
PARTIAL_SHARE = 1 / 8  # of the room that is left, for one step: later ones have heavy points too
LARGE_GROUP = 200  # atoms, from which the usual moves would not serve even one look
# Such groups are few, and one point of the second look can hold 1% of an error.
LARGE_GROUP_MOVES, LARGE_GROUP_SHARE = 2_000_000, 1 / 3
NEGLIGIBLE_LEAK = 1e-9  # the most that a complete lattice may leave out
LEAK_SAFETY = 10  # what leaks may cause this many times the errors that the two ends credit it with
MAX_SEARCH_STEPS = 3000  # a third of a second
SPARSE_LATTICE = 4  # a band this many times too large may still have few enough heavy points
MAX_DENOMINATOR = 65  # of the smallest gap between increments over their common unit
COMMENSURATE = 1e-11  # relative; SciPy's log-probabilities are no more exact

# Lattices that are too large to hold
FREQUENCY_STEP, LEAST_FREQUENCY = 0.25, 2  # finer than a wave's peak; per step, past φ's own at 0
RESONANT_STEPS = 16  # a run takes (width / step)² over this many steps: on the short side
FADED_WAVE = 200  # N·|1 − φ| from which under e^−14 of a wave is left
RESONANT_ATOMS, MAX_WAVES = 300, 200  # keep the search for waves to a few milliseconds
MAX_COUNTED_STEP = 20_000  # units that one step may span: a tenth of a second a look
BLOCK_SHARE, SETTLED_GAIN = 4, 1e-3  # a grid takes over once a quarter more looks add this share
COUNTED_POINT, COUNTING_WORK = 40, 3e8  # of one point; and of one rule, of which a design tries 40

# Resolution
REFINEMENT, MAX_REFINEMENTS = 1.5, 14  # each refinement cuts a smooth walk's error five times
MAX_LIFTS = 8  # refinements that take any axis off its least number of nodes
GOALS = {  # of the estimate, which is usually about four times the true error
    "plain": 1e-6,
    "other": 1e-4,
    "state": 2e-4,
    "intricate": 4.5e-3,
    "state in groups": 1.5e-3,  # whose cost grows as the cube of the state's nodes
    "clock": 1.5e-3,
    "discrete": 1.5e-3,
    "clock and more": 3e-3,
}
LONG_TEST = 250, 120  # steps across the span from which a mesh is graded: plain walks, and others
DRIFTING_WIDTH = 8.0  # of LLR: a test is about width·min(width, this) / (8·step²) long
FEW_LAYERS = 8  # up to which a fine quadrature is affordable
PANELS = (8, 3), (8, 1.5)  # at fineness 1, for few layers and for many; and the same in groups
MAX_PANELS = 128
STATE_FLOOR, LEAST_ERROR = 2e-5, 1e-8  # left by the states beyond the axis; by the quadrature
TILT_FLOOR = 1e-5  # by a mesh's shares, which are exact for a tilt that is itself computed
PLANE_FLOOR = 1e-3  # by the thresholds between a plane's nodes, and the states beyond them
DISCRETE_FLOOR = 1.5e-4  # by light atoms beside a threshold, which every grid misjudges alike
LARGE_GROUP_FLOOR = 1e-3  # by one atom of a look that the lattice no longer holds; 6e-4 is seen
EASY_FINENESS = 12  # a plain walk that needs more has a rough density, and gets the next goal
CLOCKED_FINENESS = 0.6, 0.55, 0.47  # of LLR, state and clock, if a clock holds most of the error
LEAST_FINENESS = (
    0.25,
    0.6,
)  # a grid as coarse as a step; and one on which atoms err by some per cent
STEPS_PER_SQUARE = 8  # a test is about (span / step)² / 8 observations long
# The limits on a measured order of convergence, by whether the walk has no atoms. With this factor
# an axis's estimate covered 95 in 100 of some 250 errors that were known from far finer grids.
ORDERS, ERROR_SAFETY = {True: (2, 3), False: (1, 1.25)}, 1.6
URGENT_ERROR = 4e-3  # a second axis is refined at any affordable cost only above this
LEAST_FIGURE = 1e-13  # smaller probabilities have an absolute accuracy
LIGHT_ATOM = 1e-7  # lighter atoms make no jump that matters
DOMINANT_ATOM = 0.9  # a walk that takes one step this often converges as slowly as a discrete one
SMALL_ATOM = 1.5e-3  # on a finer lattice, errors jump by less than the goal for discrete data
MESH_DENSITY = 4, 6  # nodes to a step at a threshold: plain walks, and others, whose steps vary
GRADING = 3  # steps from a threshold, where there are half as many
OUTSIDE_NODES = 0, 0.1, 0.5, 1.5  # steps past a threshold: the first two give the density there
GRID_SPACING = {  # nodes to a step, and the largest spacing
    "smooth": (4, 0.25),
    "smooth, state": (3, 0.06),  # steps from some states are near 0, and see single cells
    "plane": (2, 0.08),
    "filter": (3.5, 0.04),
    "mixed": (32, 0.02),
    "mixed, staged": (8, 0.1),
    "discrete": (16, 0.01),
    "discrete, staged": (12, 0.02),
    "discrete, clock": (8, 0.06),  # thresholds sweep across the lattice, which evens out its jumps
}
MAX_LLR_NODES = 60_000  # a third of a second to factor
SMALL_MATRIX = 100_000  # nonzeros up to which a transform gains nothing
MAX_WORKING_POINTS = 2_000_000  # of a chain that is solved many times
MAX_MESH_POINTS = 2500, 4000  # of a graded mesh, usually and if urgent: half a second, and two
MAX_PRODUCT_WORK = 4e6, 2e7  # the same of an even grid
USUAL_POINTS = 150_000  # without stages: more take seconds to factor, however short their rows
MAX_SWEEP_WORK = 6e8  # with stages: a second to evaluate

# Reading blocks and their duals
LAW_SLACK = 1e-3  # by which a row of a plain matrix may overshoot 1: quadrature, not a mistake
SAME_COEFFICIENT = 1e-9  # relative; rows that were multiplied through differ by less
ROUND_DIGITS = 6  # a cost with no more digits was chosen by someone, and is no quotient
MATCH_TOLERANCE = 1e-4  # to which rows must repeat a kernel; people leave out H's small entries
MATCH_DIGITS = 8  # of the marks by which points are sorted, so that rounding does not order them
MATCH_LLR_SCALE = 10  # LLRs are compared through tanh(llr / this), which bounds infinite ones
LOSS_SIZE_STEP = 100  # losses within a factor of ten of 1 are left in their own units
LEAST_BLOCK_WEIGHT = 1e-9  # of the largest in the objective; below it, duals are a solver's noise
NO_PRICE, NO_RHO = 1e-13, 1e-9  # of a step's cost: λ·target and ρ below these are 0
HELD = 1e-5  # relative; what moves ρ or the visits by more is binding
SURPLUS_VISITS = 1e-9  # solvers balance a point's visits more closely than this
LEAST_SHARE, LEAST_VISITS = 1e-6, 1e-8  # of a point's visits, and in all; less is a solver's noise
LISTED_CANDIDATES = 8  # of more, a report lists only those with a weight
TIED_COSTS = 1e-6  # relative; the certificate cannot tell closer costs apart
TIE_BREAK = 1e-9  # relative; it decides a tie, and moves a threshold by next to nothing
ON_THRESHOLD = 1e-4  # of LLR; a node whose costs were tied lies this near to its threshold
TEST_TOLERANCE = 0.05  # relative, in each figure: what reading thresholds between nodes may change
DRAW_WORTHY = 0.02  # a single rule that misses the duals' figures by less needs no draw
SAME_FIGURES = (
    0.01  # relative; a start or a loss that changes a test's figures less is its kernel's
)
MAX_DRAWN_RULES = 12  # that are tried; a mixture needs three
MAX_SETTLING = 10  # rounds of policy iteration for one such rule, which need not be the best
RATIO_MEANS = 0.8, 1.25  # a likelihood ratio has mean 1, on a coarse grid roughly

# Thresholds
POINT_MARGIN = 1e-3  # of the gap between lattice points, kept between a threshold and either
TABLE_SIZE = 40_000  # thresholds, within which a table cuts each cell into parts:
LEAST_PARTS, MOST_PARTS = 2, (16, 6)  # at least, and at most on a line and in a plane

# Calibration
MAX_HALVINGS = 8  # of shifts, in all; with atoms, more only close in on a jump
MAX_SHIFTS, MAX_RESHAPINGS = 60, 20  # five rounds are usual
SHAPE_GAIN = 1e-5, 1e-8  # of the run length: a Bellman step that gains less is the last; few looks
SHAPE_MISS = 0.2, 0.05  # in log error: from here a shape is improved, and from here it may be final
NEARLY_CLOSED = 0.1  # of LLR: a region this near to 0 holds a first LLR of 0, or just does not
TIE_SLOPE = 0.02  # of LLR across the tied states; it costs its square
SHAPING_ERROR = 0.01  # to which a resolution is refined before a shape is found on it
MAX_SHAPINGS = 2  # on the first resolution, and on a finer one if that finds other figures
MAX_SETTLINGS = 3  # of the last shifts, each on a grid that was refined for the rule before
SHAPED_MISS = 3e-3  # the first resolution is no more accurate, so its errors need come no nearer
TARGET_SHARE = 0.05  # of the resolution's goal, by which a calibrated error may miss its target
SLOPE_TRUST = 0.5, 2  # a mesh's slopes are corrected by the last shift's effect, within this
MAX_CONDITION = 1e9  # past this, the two thresholds do not move the two errors apart
MAX_NARROWING = 0.9  # of the region, in one shift
UNSPENT, FIRST_NUDGE = 0.2, 1e-3  # a first rule with less of a target is narrowed, first by this
FIRST_OPENING = 0.01  # of a region that the LP left closed
SLOPE_STEP = 1e-4  # in steps; far above rounding, and far below a cell

# The LP's own grid
LP_LATTICE = 50_000  # a design's LP takes a grid in place of a larger lattice without stages
LP_NODES, LP_NODES_PER_STEP = 201, 4  # of a plain walk: at least the paper's 200
SMALL_LP = 660  # points whose three rows each fit the licence in Gurobi's wheel
LEAST_LP_NODES = 161  # in each of several finite states
LP_STATES = 31  # of a continuous state; more hardly move the optimum
NOMINAL_LP = 100, 131, 17  # from this many steps across, a design's LP has these LLRs and states
LP_CLOCKED = 0.6, 7  # with a clock: its fineness, and the count of states
LP_DENSITY = {False: (3, 6), True: (1.5, 2.5)}  # nodes per step and per LLR, by having a clock
LP_POINTS = 200_000  # the most that a default grid takes by choice
LP_PANELS = 32, 4  # for few layers, and for many
SPARE_NODES, SPARE_REACH = 12, (12, 3)  # wider steps at each end: to ±12, and at least 3 further
LP_CUT = 2e-9, 2e-3  # HiGHS drops entries up to 1e-9 and GLPK fails on tiny ones; or of a target
ROW_SUM_SLACK = 0.05  # a sampled density overshoots 1 a little; a transposed one, a lot
BLIND_PRICE = 3  # a guess at λ·target where the model is not known
OPENING_LEAK = 1e-8  # ends the first policy on a chain that could go on for ever
LEAST_OPENING_COST = 0.01  # where stopping costs less than this, the first policy stops

# Design
FEWER_LOOKS = 2000, 250  # where a look at every n does not fit; and if each has a second axis
SMALL_GROUP = 8  # of discrete data: smaller groups keep jumps that their grid may not resolve
DELAY_COST = 0.25  # of a group, which looking only at its end adds to the run length (Siegmund)
MAX_CLOCKED_STEPS = 200_000  # of discrete data with a clock; the figures are then far too uncertain
MAX_WIDENINGS = 3  # of the span; the last reaches 9 further
EDGE_MASS = 1e-3, 5e-3  # of a target, spent at the grid's ends; a second axis has rare far corners
UNFINISHED = 1e-6  # the chance of reaching a last stage that is not the horizon
ROUGH_LP = 0.7  # the added variance from which Wald's thresholds are a better start than the LP's
# Where a horizon is barely enough, the LP is far more hopeful than the truth, and the thresholds
# may end this much further out than its own.
TIGHT_MARGIN = 10.0
CALIBRATION_MARGIN = 0.75  # of LLR, by which thresholds may move from the LP's
SPARE_SHARE = 0.1  # of the stages that the LP's test uses, by which calibration may go further
RARE_CLOCK = 3e-4  # the share of visits below the clock's floor
CLOCK_MARGINS = 0.05, 0.7  # the floor lies this far below 0, and the top this far past closing
MAX_RULE_ITERATIONS, SLOW_RULE_ITERATIONS = 12, 5  # for one λ; before looking further ahead
RULE_GAIN = 1e-9  # of the run length; a rule that gains less on the last is optimal
MIXING = {True: (1e-7, 2e-3), False: (2e-5, 4e-3)}  # relative gap, first radius; by small lattice
TIE_BREAKER = 1e-3  # the other hypothesis's weight: far above that gap, yet it only breaks ties
NEAR_BEYOND = 0.01  # beyond a hypothesis, a test this near the optimum ends the search
LARGE_ERROR, MAX_DESIGN_ERROR, MAX_EVALUATION_ERROR = 5e-3, 1.5e-2, 5e-2  # to warn; to refuse
ROUGH_CUT, ONE_SAMPLE_PANELS = 0.01, 256  # a rough quadrature's error; a fine one is good to 1e-7
BOUND_FINENESS = 2, 1.5, 1.5  # of the bounding grid's quadrature, states and clocks
BOUND_DENSITY = {True: 64, False: 12}  # nodes to a step: gaps of 4e-5 and 1e-3, by finite states
BOUND_NODES, BOUND_SWEEP = {True: 40_000, False: 20_000}, 3e7  # the most in a stage, and in all
SHARP_BOUND = 5e-5  # a grid would not improve on Wald's inequality where that comes this near

# The worst case. A place in the family is 0 at H0 and 1 at H1
PEAK_STEP, PEAK_NOISE = 0.03, 3  # between a parabola's points; or so many times √error
PEAK_MOVE = 0.3  # the most that one parabola is trusted for
# Of the first move, since a design's peak recedes by about a third of it; and of any move.
PEAK_GAIN, MAX_PEAK_GAIN = 0.75, 2.0
PEAK_EXCESS, PEAK_SHARE = 3e-7, 0.02  # a peak this little above the optimum is it; or per `error`
PEAK_BRACKET = 1e-3  # a narrower bracket that holds no such design holds a jump
MAX_TRIALS, MAX_CLIMBS = 14, 25  # three and eight are usual
SCAN_STEPS = tuple(0.3 * 2**k for k in range(24))  # from the guess; a peak further out is broader
# Shares of the highest peak. A scan ends this low; and misses no peak by as much as the second.
LOW_GROUND, LOW_HILL = 0.3, 0.7
FLAT_PEAK = 5e-3  # neighbours this near to the top give a parabola that finds it to 1e-6
MAX_REDESIGNS, WORTH_REDESIGN = 3, 5e-3  # of a deterministic test that peaks this far above
MAX_FAILED_TRIALS = 3  # beyond a hypothesis; each halves the way back
FLATTENED_LOOKS, MAX_FLATTENINGS = 10, 100  # a few seconds of SLSQP, and twice its usual steps
FLATTENING_SCALE = 10  # of its objective, so that a first step moves a threshold by about 1
TILTS = 161, 6  # members, and how far they reach from κ = 0.5: the longest is within 1e-4 of a peak
TOWARDS_A_PEAK = 0.03, 0.1, 0.25, 0.5, 0.9  # shares of the way at which a higher bound is sought
SHORT_OF_A_PEAK = (
    0.05  # of the way to a far one, which may lie where no design can follow: at p = 1
)
NOTABLE_GAP = 2e-4  # of the worst case over its bound, from which a note tells of it
MAX_CANDIDATE_RATIO = (
    1e7  # beyond a hypothesis: it forbids going on, and solvers can still scale it
)
CANDIDATES = 41  # of the LP; its optimum then lies within 1e-4 of that over all places

# Three or more hypotheses. A pair of values is for a line and a plane, unless it says otherwise
EXCLUDED = 1e4  # stands for an infinite LLR where differences must stay finite
SAME_DIGITS = 6  # to which two hypotheses are equally central
FADED = 7.0  # a hypothesis this far behind any threshold moves an error by under e^−7 of it
SELECTION_MARGINS = 1.5, 3.0  # of LLR past the matrix SPRT's bounds, without and with a horizon
SELECTION_EDGE = 0.5  # going on this near to those ends calls for wider ones
SELECTION_DEPTH, FEW_LOOKS_MORE = 14.0, 3  # stages end where e^−14 of the runs are left; and a few
MAX_SELECTION_STAGES, MAX_LOOKS_FOLLOWED = 30_000, 200_000  # each takes a few calls in every pass
LEAST_SHARE_OF_RUNS = 1e-4  # of a hypothesis without weight; it costs the others about that much
MATRIX_SPACING = 0.05  # of the directions in a matrix rule's curves, which are then good to 1e-4
CURVE_BEND = 3.0  # the direction from which a region's edge is as good as straight
FAINT_POINTS = 1e-11, 1e-7  # of the least error, below which a point is not followed; if that fails
MAX_LATTICE_POINTS, MAX_LATTICE_MOVES = 1_500_000, 8_000_000  # three seconds to follow
MAX_PAIRS = 1_000_000  # of the atoms of two half groups: a third of a second
HEAVY_POINTS = 200, 600_000  # beside a grid: points of continuous laws, and moves of discrete ones
ATOM_FLOOR = 1e-3  # the error that the other atoms leave, on which two grids can agree by chance
ROUGH_DENSITY, PLANE_SPACING = (3.0, 1.1), 0.35  # nodes to a step; and a plane's widest spacing
QUICK_SWEEP = 1.5e7, 4e7  # work within which a grid starts out finer,
MOST_LEAP = 6.0, 3.0  # by up to this factor
BOUND_LEAP = 20, 5  # times as fine, a bounding grid leaves a gap of 5e-5, and of 2e-3
NOMINAL_PLANE = 7000  # points of a design's own LP in a plane, which only has to give it a start
# An LP's grid is made finer as long as it has so few points that it fits Gurobi's licence; and once
# more if it then takes under a second.
SELECTION_LP = (450, 150_000), (450, 20_000)
SMALL_SELECTION = 2_000_000  # moves of a lattice whose optimum is sought to all digits
LONGEST_MOVE = 1.5  # reaches of a plane; a longer move lands on its edge from wherever runs are
SELECTION_CUT = 1e-7  # of the least error: smaller chances of a step are dropped
USUAL_ERROR = 1e-4  # in place of the least error, where a test is only evaluated
LEAST_SELECTED = 1e-9  # smaller probabilities have an absolute accuracy
SELECTION_GOALS = 1e-4, 2.5e-3  # of `error`; a line with atoms gets the second
SELECTION_FLOORS = 1e-6, 5e-4  # the error that all spacings share
PANELS_PER_NODE = 4  # an observation's quadrature has 30 nodes to a cell
SCORE_DENSITY = 1.5  # nodes to a normal vector's sd, per √panels: several to a cell of the plane
GROUP_SUBDIVISION = 4, 2  # a group's nodes to a cell
STEP_TABLE = 4000  # entries to a cell in the table of a node's mass past an edge: good to 1e-8
FIXED_DENSITY = 128, 8  # nodes to the sd of a fixed sample
FLOW_TOLERANCE, REGION_GAIN = 1e-7, 3e-5  # of a plane's equations; of policy iteration's last round
PRICE_FLOORS = 1e-6, 1e-4  # λ·target, over the run length, at which a constraint counts as slack
PRICE_RANGE = 1e13  # a λ this many times its floor tells that no test meets the targets
PRICE_STEP, PRICE_PROBE, MAX_PRICE_STEPS = 1.0, 0.03, 60  # in log λ; ten steps are usual
PRICE_DAMPINGS = 0, 1e-3, 1e-2, 0.1  # tried in turn until a step is short enough
# Rounding on a lattice changes up to this many points in each of so many rounds,
CHANGES, MAX_POLISHINGS, CHANGE_NODES, CHANGE_GAP = 60, 6, 200, 1e-3
LEAST_CHANGE, USUAL_CHANGE = 1e-6, 1e-3  # of which each moves an error by at least, and about, this
HEAVY_CHANGE = 5e-3  # the least at first for the program with flows, lest light points fill it
NEAR_TIE = 30  # the most that a switch between two decisions may multiply a point's loss
MAX_FLOW_MOVES = 10_000  # of a lattice whose flows all go into the integer program: about a second

# Deterministic tests
TARGET_SLACK = 1e-9  # targets copied from a table of exact error rates are rounded about here
ERROR_MARGIN, ROUNDING_MARGIN = 1.25, 5e-5  # inexact errors stay so many `error`s, and this, below
MAX_ROUNDINGS = 4  # each with a wider margin; a second is rare
# The excess run length that ends a search, and its growth with each rule tried; by small lattice.
GOOD_ENOUGH = {True: (2e-4, 1.0), False: (1e-3, 1.2)}
FAIR_ENOUGH = 2e-2  # the excess from which the slow searches are tried
WORTH_BRANCHING = 4e-3  # the excess from which a large lattice is worth seconds of branch and bound
SECANT_STEP, MAX_SECANT_MOVE = 0.04, 12  # in LLR, across many small jumps; and in such steps
MAX_STEERINGS, FIRST_AIM = 8, 5e-5  # three rounds are usual; the first aims this far inside
EAGERNESS = (0.7,) * 3 + (1.0,) * 17 + (1.5,) * 40  # the share of an excess that a widening mends
PRICE_RISES = tuple(min(0.004 * 1.3**k, 0.3) for k in range(50))  # of log λ: fine steps first
PRICE_FACTORS = tuple(1.5**k for k in range(40))  # up to where observations are as good as free
NOTABLE_EXCESS = 1e-6  # of the run length, from which a note tells of it
WORTH_A_HORIZON = 0.02  # a smaller saving does not repay thresholds that vary with n
LOOSE_HORIZON = 8  # few runs take this many times the mean
SIDE_SIZE, SIDE_WORK = (400, 20_000), 2e9  # stages, points and work of a design not asked for
FEW_STAGES = 30  # cost nothing to keep, and give a very short test more ways to use its targets
HARMLESS = 1e-5  # the share of the optimum that dropping stages may cost
NEVER = 1e-5  # a stage is practically never reached once the chance is this share of a target
NO_LOSS = 1e-4  # the share of the run length that it is worth to stay strictly within the targets
MAX_ATTEMPTS = 5  # horizons tried, each a whole design, only to improve an error message

# Branch and bound
NARROW_BEAM = 8  # the fewest branches that a pass keeps
SUM_ROUNDING = 1e-12  # relative, in a sum of errors; a large λ must not turn it into a false bound
BRANCH_CHOICES = 25  # tried for each branch kept: five places for either threshold
MAX_BEAM_ENTRIES = 1e7  # in one layer's arrays, to bound memory
LAYER_WORK = 4e4  # what the calls for one layer take, however small their arrays
BRANCHING_WORK = 1e8  # array entries handled, which take about a second
WIDE_GAP, EXTRA_WORK = 5e-3, 3  # while the gap to the bound is this wide, so many times the work
SPLIT_GAP, MAX_SPLITS = 1e-3, 40  # a narrower gap is left to the beams
BEAM_GROWTH, MAX_PASSES = 6, 5  # of a beam's width from one pass to the next
# Past this many points, ρ for every λ would take too much memory. The errors of such a chain move
# in small steps, so a few λ near the LP's serve, and a looser tolerance saves most of the search.
LARGE_CHAIN, MANY_STAGES = 60_000, 150  # the looser tolerance serves past so many stages too
BRANCHING_GAP, LARGE_CHAIN_GAP = 1e-7, 2e-4
DUAL_ROUNDS, DUAL_TOLERANCE = 8, 1e-4  # for the λ of a part, which only has to bound it
MAX_PRICE = 1e4  # of a whole target, in run lengths; a part that needs more is as good as empty

# Evaluation and fixed samples
MAX_THRESHOLD = 200  # e^LLR must stay far from overflow
# For an infinite threshold: one run in e^20 gets so far against the drift; and the most LLR.
STAND_IN = 20, 450
OFF_CENTRE = 25  # a region this far from an LLR of 0 loses its figures to a transform's rounding
STANDARD_REACH, OUT_OF_REACH = 30, 1e-17  # of a walk in standard units; its chance of going further
CHERNOFF_EXPONENTS = 1e-3, 1e2, 60  # tried from, to and how many, per sd of the sum; 9 is usual
LEAST_GROUPED_FIGURE = 1e-10  # a transform's noise is then within the goal of any resolution
FEW_RETURNS = 1e-6  # where more runs come back from a stand-in, the figures are corrected for them
NEARER_STAND_INS = 0.71, 0.43  # of its distance, for that; uneven, so as not to suit one lattice
NO_DRIFT = 1e-7  # of a step's size; the rough quadrature cannot tell a smaller drift from none
FIXED_MARGIN = 7  # past Wald's thresholds: from there too little mass returns to matter
FIXED_FINENESS = {True: 2, False: 1}  # by finite states; sizes are then good to about 0.1%
FIXED_WORK = 6e9, 1e9  # to check a horizon, and for a report
REPORT_WORK = 4e9  # of each evaluation that only a report asks for: a few seconds
INTRICATE_REPORT = 3  # times as much for the design's own test, on a plane or a filter
FIXED_STRIDE = 30  # sizes are first tried in steps of a thirtieth
SURVIVAL_WORK, MAX_SURVIVAL = 2e10, 20_000_000  # work and length of a run-length distribution
SURVIVAL_FLOOR, SETTLED = 1e-12, 1e-6  # where it ends; when its tail counts as geometric
