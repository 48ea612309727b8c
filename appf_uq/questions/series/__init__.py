"""What happens over time? Scenarios of many steps, whose controls remember."""
