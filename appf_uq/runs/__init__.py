"""A model run over a design: the plan, the streamed summary, and the record that results."""
