"""Time series: scenarios of many steps, whose controls remember."""
