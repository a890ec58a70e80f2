"""The time of the fullest fit of the bundled rain, and of its default bootstrap."""

import timeit
import warnings

import xmstou as xm

OPTIONS = {"nugget": True, "anisotropy": True, "advection": True, "footprint": True}

if __name__ == "__main__":
    warnings.simplefilter("ignore", xm.XmstouWarning)
    rain = xm.tutorial.open_dataset("radolan_rain")["rain"]
    fit = rain.mstou.fit(**OPTIONS)
    plain = min(timeit.repeat(rain.mstou.fit, number=1, repeat=5))
    for name, data in (("all of it", rain), ("100 x 20 x 20", rain[:100, :20, :20])):
        seconds = min(timeit.repeat(lambda d=data: d.mstou.fit(**OPTIONS), number=1, repeat=5))
        print(f"{name}: {seconds:.2f} s, {seconds / plain:.1f} times the plain fit of all of it")
    print(f"conf_int: {timeit.timeit(lambda: fit.conf_int(progress=False), number=1):.0f} s")
