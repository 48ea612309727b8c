"""How much DER a feeder can host: functions from a model to a record."""
