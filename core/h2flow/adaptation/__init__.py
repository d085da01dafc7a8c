"""``model.accuracy``: a mesh adapted to a flow's eigenvalues and to its devices' response."""

from h2flow.adaptation._passes import adaptation_statement, adapted, linearized
