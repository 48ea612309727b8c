"""What can be asked of a model. Each question is a job that gives a result."""
