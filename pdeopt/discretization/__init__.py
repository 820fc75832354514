"""From a problem's forms to the matrices, vectors and bounds that the solvers work on."""
