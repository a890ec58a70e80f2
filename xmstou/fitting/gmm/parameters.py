"""Between the optimiser's coordinates, candidate models, and the parameters that users see.

The optimiser works in `memory = 1 / (k + 1)`, where the fixed rate is an ordinary edge, and in
logarithms of ratios to the data's own scales, so that no choice of units can matter to it.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from xmstou._types import Bools, Floats
from xmstou.fitting.moments.candidate import FIXED_BELOW, Candidate, Correlogram, ModelForm, Widths
from xmstou.fitting.moments.expected import WIDEST_FOOTPRINT
from xmstou.fitting.options import EXTENSIONS, Options

_LONGEST_MEMORY = 0.99
_NARROWEST_FOOTPRINT = 0.2  # narrower filters change nothing, and so have no gradient
_LOG_RANGE = 14.0
_SITE_LOG_RANGE = 4.0  # about a rate that is midway between the step and the record


class Coordinate(NamedTuple):
    """One of the optimiser's variables: its value is `decode(x)`, for x from `low` to `high`."""

    name: str
    encode: Callable[[float], float]
    decode: Callable[[float], float]
    low: float
    high: float


class Parameters:
    """The free and fixed parameters of a fit. `scale` is a rough model that sets their units.

    Given `kept`, the share of the sill that a footprint leaves, the field's variance is held at 1.
    """

    def __init__(
        self,
        form: ModelForm,
        options: Options,
        scale: Candidate,
        fixed_rate: bool,
        kept: Callable[[Correlogram, Widths], float] | None = None,
    ) -> None:
        self.form, self._options, self._fixed_rate, self._kept = form, options, fixed_rate, kept
        known = self._values_of(scale)
        deviation = math.sqrt(scale.sill)
        names = [] if fixed_rate else ["alpha"]
        names += ["beta" if options.constrains("beta") and not fixed_rate else "rate"]
        names += [name for name in dict.fromkeys(form.speeds) if name]
        if kept is None:
            names += ["basis_variance" if options.constrains("basis_variance") else "amplitude"]
        self._coordinates = [
            self._memory() if n == "alpha" else self._log(n, known[n]) for n in names
        ]
        if form.has_angle:
            self._linear("angle", 60.0, -math.inf, math.inf)
        for name, speed in zip(form.drifts, scale.correlogram.speeds, strict=True):
            if name:
                self._linear(name, speed, -math.inf, math.inf)
        if options.nugget:
            self._linear("nugget", scale.sill / 10, 0.0, math.inf if kept is None else 1.0)
        if options.site_noise:
            self._linear("site_variance", scale.sill / 10, 0.0, math.inf if kept is None else 1.0)
            self._coordinates.append(self._log("site_rate", scale.site_rate, _SITE_LOG_RANGE))
        for name in form.widths:
            self._linear(name, 1.0, 0.0, WIDEST_FOOTPRINT, _NARROWEST_FOOTPRINT)
        if options.moments == "raw" and options.constrains("basis_mean"):
            self._linear(
                "basis_mean", deviation / form.volume(scale.correlogram, 1), -math.inf, math.inf
            )
        elif options.moments == "raw":
            self._linear("mean", deviation, -math.inf, math.inf)
        self._check_names()
        self._constants = {"mean": scale.mean, **form.held, **options.fixed}
        self.free = [c for c in self._coordinates if c.name not in {*form.held, *options.fixed}]
        self.bounds = np.array([(c.low, c.high) for c in self.free]).reshape(-1, 2).T

    def _limits(
        self, name: str, lowest: float, highest: float, open_below: bool
    ) -> tuple[float, float]:
        """The user's bounds, within the values that a parameter can have."""
        low, high = self._options.bounds.get(name, (lowest, highest))
        value = self._options.fixed.get(name)
        wrong = value is not None and not (
            lowest <= value <= highest and not (open_below and value == lowest)
        )
        if wrong or high <= lowest or low >= highest:
            raise ValueError(
                f"{name} must be {'above' if open_below else 'at least'} {lowest:g}"
                + (f" and at most {highest:g}" if math.isfinite(highest) else "")
                + " for this model to exist. Change its value in fixed= or bounds=."
            )
        return max(low, lowest), min(high, highest)

    def _memory(self) -> Coordinate:
        q = self.form.order
        low, high = self._limits("alpha", q, math.inf, open_below=True)

        def encode(alpha: float) -> float:
            return 1 / (alpha - q + 1)

        least = max(encode(high), 1e-4 * self._options.constrains("beta"))
        most = min(encode(low), max(_LONGEST_MEMORY, (1 + least) / 2))
        return Coordinate("alpha", encode, lambda u: q - 1 + 1 / u if u else math.inf, least, most)

    def _log(self, name: str, unit: float, wide: float = _LOG_RANGE) -> Coordinate:
        low, high = self._limits(name, 0.0, math.inf, open_below=True)
        wide *= self.form.order if name == "basis_variance" else 1
        lower = math.log(low / unit) if low else min(-wide, math.log(high / unit) - 1)
        upper = math.log(high / unit) if math.isfinite(high) else max(wide, lower + 1)
        return Coordinate(
            name, lambda v: math.log(v / unit), lambda x: unit * math.exp(x), lower, upper
        )

    def _linear(
        self, name: str, unit: float, lowest: float, highest: float, floor: float = -math.inf
    ) -> None:
        low, high = self._limits(name, lowest, highest, open_below=False)
        low = max(low, min(floor, high / 2))
        self._coordinates.append(
            Coordinate(name, lambda v: v / unit, lambda x: x * unit, low / unit, high / unit)
        )

    @property
    def unidentified(self) -> list[str]:
        """The parameters that depend on what one series or one map cannot show."""
        if self.form.valid_along is None:
            return []
        in_time = ["beta", "rate"] * (self.form.valid_along == "space")
        return [*in_time, *{*filter(None, self.form.speeds)}, "basis_mean", "basis_variance"]

    def _check_names(self) -> None:
        names = {c.name for c in self._coordinates} | {"basis_mean", "basis_variance"}
        names -= {"amplitude", "mean"}
        if self._options.rate == "gamma":
            names = names - {"rate"} | {"alpha", "beta"}
        names -= {*self.unidentified, *["basis_variance"] * (self._kept is not None)}
        if unknown := [n for n in (*self._options.fixed, *self._options.bounds) if n not in names]:
            raise ValueError(
                f"{unknown[0]!r} is not a parameter of this fit, which has {sorted(names)}. Others "
                f"need their option: {', '.join(EXTENSIONS)}, or rate='fixed'."
            )

    def decode(self, x: Floats) -> Candidate:
        """Return the model at a point of the optimiser."""
        values = self._constants | {
            c.name: c.decode(v) for c, v in zip(self.free, x.tolist(), strict=True)
        }
        return self._model_of(values)

    def from_public(self, params: Mapping[str, float]) -> Candidate:
        """Return the model that `public` describes."""
        return self._model_of({"mean": 0.0, "alpha": math.inf, **params, **self.form.held})

    def _model_of(self, values: Mapping[str, float]) -> Candidate:
        memory = 0.0 if self._fixed_rate else 1 / (values["alpha"] - self.form.order + 1)
        correlogram = Correlogram(
            memory,
            values["rate"] if "rate" in values else 1 / (memory * values["beta"]),
            tuple(values[name] if name else 1.0 for name in self.form.speeds),
            values.get("angle", 0.0),
            tuple(values[name] if name else 0.0 for name in self.form.drifts),
        )
        widths = values.get("footprint_space", 0.0), values.get("footprint_time", 0.0)
        nugget, site_variance = values.get("nugget", 0.0), values.get("site_variance", 0.0)
        if self._kept is not None:
            sill = max(1 - nugget - site_variance, 1e-3) / self._kept(correlogram, widths)
        elif "amplitude" in values:
            sill = values["amplitude"] / (1 - memory)
        else:
            sill = values["basis_variance"] * self.form.volume(correlogram, 2)
        mean = values["mean"]
        if "basis_mean" in values:
            mean = values["basis_mean"] * self.form.volume(correlogram, 1)
        site_rate = values.get("site_rate", 1.0)
        return Candidate(correlogram, sill, nugget, widths, mean, site_variance, site_rate)

    def encode(self, model: Candidate) -> Floats:
        """Return the point that is nearest to a model, just within the bounds."""
        values = self._values_of(model)
        x = np.array([c.encode(min(values[c.name], 1e300)) for c in self.free])
        inset = 1e-3 * np.minimum(self.bounds[1] - self.bounds[0], 1)
        return np.asarray(np.clip(x, self.bounds[0] + inset, self.bounds[1] - inset))

    def _values_of(self, model: Candidate) -> dict[str, float]:
        correlogram, form = model.correlogram, self.form
        limit = correlogram.memory < FIXED_BELOW
        return {
            "alpha": math.inf if limit else form.order - 1 + 1 / correlogram.memory,
            "beta": math.inf if limit else 1 / (correlogram.memory * correlogram.rate),
            **{name: v for name, v in zip(form.speeds, correlogram.speeds, strict=True) if name},
            "basis_mean": model.mean / form.volume(correlogram, 1),
            "basis_variance": model.sill / form.volume(correlogram, 2),
            "rate": correlogram.rate,
            "angle": correlogram.angle,
            **{name: v for name, v in zip(form.drifts, correlogram.velocity, strict=True) if name},
            "nugget": model.nugget,
            "site_variance": model.site_variance,
            "site_rate": model.site_rate,
            "footprint_space": model.widths[0],
            "footprint_time": model.widths[1],
            "amplitude": model.sill * (1 - correlogram.memory),
            "mean": model.mean,
        }

    def public(self, model: Candidate) -> dict[str, float]:
        """Return the parameters that users see. `rate` is the mean decay rate."""
        shown = {"alpha", "beta", "basis_mean", "basis_variance", "rate"}
        shown |= {c.name for c in self._coordinates} - {"amplitude", "mean"}
        values = {name: v for name, v in self._values_of(model).items() if name in shown}
        values["rate"] *= 1 + (self.form.order - 1) * model.correlogram.memory
        for name in values:
            if name.startswith("footprint") and values[name] < _NARROWEST_FOOTPRINT + 1e-3:
                values[name] = 0.0
        for name, (low, high) in self._options.bounds.items():
            values[name] = min(max(values[name], low), high)
        return {**values, **self._options.fixed}

    def at_edge(self, x: Floats) -> Bools:
        """Tell for each coordinate whether it sits on a bound."""
        return np.asarray((np.abs(x - self.bounds) < 1e-3).any(axis=0))

    def on_bounds(self, x: Floats) -> list[str]:
        """Return the names of the parameters that sit on a bound."""
        near = self.at_edge(x)
        renamed = {"amplitude": "basis_variance", "rate": "rate" if self._fixed_rate else "beta"}
        return [
            renamed.get(c.name, c.name) for c, there in zip(self.free, near, strict=True) if there
        ]


def turned_towards(params: Mapping[str, float], angle: float) -> dict[str, float]:
    """Return the same ellipse, described by the angle that is within 45 degrees of `angle`."""
    turns = round((params["angle"] - angle) / 90)
    speeds = {"c_x": params["c_y"], "c_y": params["c_x"]} if turns % 2 else {}
    return {**params, **speeds, "angle": params["angle"] - 90 * turns}
