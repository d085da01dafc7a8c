"""The names of the files that commands write into a folder of results, and the report links to."""

GAINS = "gains.npz"
PAGE, FIELDS = "report.html", "fields.vtu"
CONTINUOUS, DISCRETE = "controller.mat", "controller_discrete.mat"
PLACED_CASE, PLACED_MATRICES, PLACEMENT_MAP = "placed.toml", "placed.mat", "placement_map.csv"
SWEEP_TABLE = "sweep.csv"
#: Optional formats of figures. PNG is always written, since the page needs it.
VECTOR_FORMATS = ("pdf", "svg")
#: The words for a simulation's controller, and the files of those that are exported.
EXPORTED = {"reduced": CONTINUOUS, "sampled": DISCRETE}
CONTROLLERS = ("full", *EXPORTED, "none")
