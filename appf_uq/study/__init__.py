"""Studies: uncertain inputs in, risks and statistics out."""
