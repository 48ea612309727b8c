"""What every layer needs and none owns. It knows neither power systems nor probability laws."""
