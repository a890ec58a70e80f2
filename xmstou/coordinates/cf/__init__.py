"""Reads labels and values by the CF conventions, and by the practice of files that ignore them.

`reader.read` turns an array into `Coordinates` in these steps:

1. `labels` unpacks the coordinates, `rules` finds the role that each one claims, and `crs` adds the
   units that a grid mapping implies.
2. `stations` looks for a dimension that lists places.
3. `roles` settles rival claims, and `maps` chooses between a grid's axes and its maps of degrees.
4. `axes` and `times` read the chosen coordinates as numbers, and `stamps` refuses undecoded dates.

`values` says which of the array's values are data, and `circular` whether they wrap round.

References
----------
Eaton, B., Gregory, J., Drach, B., Taylor, K., Hankin, S. and others. NetCDF Climate and Forecast
(CF) Metadata Conventions. https://cfconventions.org
"""
