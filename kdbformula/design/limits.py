"""The largest inputs accepted. Each is checked before the memory it guards is allocated."""

MAX_FORMULA_LENGTH = 200_000  # characters
MAX_NESTING = 50  # brackets within brackets
MAX_OPERATORS = 300  # in one expression, such as I(...)
MAX_BASIS = 100  # columns of one polynomial or spline
MAX_LEVELS = 5_000  # of one factor
MAX_COLUMNS = 10_000  # of a design matrix, and so also its terms
MAX_CELLS = 500_000_000  # rows times columns: 4 GB

# Outside these, the squares and products that a variance needs overflow or vanish.
MAX_MAGNITUDE = 1e60
MIN_SPREAD = 1e-60
