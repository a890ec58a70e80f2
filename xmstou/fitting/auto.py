"""Says which choices are open to `auto=True`, given the coordinates and the user's options."""

import dataclasses

from xmstou.coordinates import Coordinates
from xmstou.fitting.estimators.maps import is_scattered_map
from xmstou.fitting.estimators.problem import is_possible
from xmstou.fitting.options import EXTENSIONS, Options
from xmstou.model import find_parameter


def open_choices(
    coordinates: Coordinates, options: Options, to_choose: set[str]
) -> tuple[Options, set[str], list[str]]:
    """Return the options to start from, the arguments still to choose, and the extensions to try.

    `to_choose` names the arguments that the user left to `auto=True`, and is empty without it.
    """
    is_one_cone = options.admits_sums and not options.uses_stencils
    if "moments" in to_choose and is_one_cone and is_scattered_map(coordinates):
        options = dataclasses.replace(options, moments="vecchia")
    if not options.admits_sums:
        to_choose = to_choose - {"components", "local_errors"}
    if options.is_sum:  # `fixed` or `bounds` name a further cone
        to_choose = to_choose - {"components"}
    if "local_errors" in to_choose:  # on for the fit, and switched off later if they do not help
        options = dataclasses.replace(options, local_errors=True)

    # To fix or bound a parameter switches its extension on.
    constrained = [find_parameter(name) for name in options.constrained]
    implied = {parameter.option for parameter in constrained if parameter is not None}
    possible = []
    for extension in (name for name in EXTENSIONS if name in to_choose):
        if extension in implied:
            options = options.with_extensions([extension])
        elif is_possible(coordinates, options, extension):
            possible.append(extension)
    return options, to_choose, possible
