"""The pages' script, in parts. Those from `distributions` on are for a run alone."""
