"""The joint law of the inputs: marginals, copulas, and their forms in other libraries."""
