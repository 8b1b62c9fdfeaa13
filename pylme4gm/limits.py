"""Sizes past which input is refused at once, rather than left to exhaust time or memory."""

FORMULA_CHARACTERS = 10_000
FORMULA_DEPTH = 30  # nested calls and brackets; a sum of terms is one level
FORMULA_TERMS = 1_000  # after * and ^ are expanded
BASIS_COLUMNS = 50  # the degree or df of poly, ns and bs, and the pieces of cut
COLUMNS = 500  # of X
CELLS = 120_000_000  # rows times columns of X, or of the stacked matrices of a standardization
RANDOM_COLUMNS = 20  # in one random term
GROUPS = 2_000
CONTRASTS = 5_000
NODES = 100  # lme4's own limit on nAGQ
NODES_BY_COLUMNS = {1: NODES, 2: 71, 3: 27}  # the nodes of several random columns multiply
INPUT_BYTES = 2_000_000_000  # of a file, once it is expanded
INPUT_LAYERS = 3  # of compression
INPUT_COLUMNS = 50_000
FEWEST_CHECK_REPLICATES = 20  # for a p-value of 0.05
