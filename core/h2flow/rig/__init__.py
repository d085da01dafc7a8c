"""A small controller or estimator for other programs: SI units, JSON, C, an FMU and OpenFOAM."""

from h2flow.rig._description import described_rig
from h2flow.rig._files import Deployment
from h2flow.rig._units import SCALES, RigOptions
