"""Values where there are no data: kriged, conditioned, forecast and cross-validated."""
