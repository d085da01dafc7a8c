"""What gains achieve: costs, spectra and maps."""

from h2flow.evaluation._evaluate import checked_gains, densities_of, evaluate_design
from h2flow.evaluation._quadrature import Band, Sample, Spectra, refined, resolving
from h2flow.evaluation._result import Evaluation, EvaluationOptions, LoopEvaluation, Maps, Peak
from h2flow.evaluation._spectra import mapped_energy
