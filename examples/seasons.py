"""The yearly cycle of CO₂ at Mauna Loa, and a forecast of four years. It needs ``pip install '.[examples]'``.

The weekly measurements are by C. D. Keeling and T. P. Whorf. They are in the public domain, and statsmodels ships them.
"""

import numpy as np
from statsmodels.datasets import co2

import koopower

weekly = co2.load().data
past, future = weekly[:"1997"], weekly["1998":]

# The dates give the time step, and weeks without a value are gaps.
estimator = koopower.NeuralPowerIteration(5, delays="auto", trend="auto", which="share")
model = estimator.fit(past).model_
periods = [mode.period for mode in model.modes if mode.eigenvalue.imag > 0]
print("Periods:", " and ".join(f"{period:.1f}" for period in periods), f"{model.time_unit} (a year has 365.2)")

# A step of the model is several weeks, since delays="auto" may average rows in blocks of stride_.
measured = future["co2"].iloc[estimator.stride_ - 1 :: estimator.stride_]
errors = model.predict(past, len(measured))[:, 0] - measured
low, high = model.forecast_interval(past, len(measured))
covered = measured.between(low[:, 0], high[:, 0]).mean()
print(f"The forecast is off by {np.abs(errors).mean():.1f} ppm on average, and its 90% band holds {covered:.0%}.")

figure = koopower.plot.forecast(model, past, len(measured))
axes = figure.axes[0]
years = (measured.index - past.index[-1]).days / 365.25
axes.plot(years, measured, ".", color="#d55e00", markersize=4, label="measured later")
axes.set(xlabel="years since the end of 1997", ylabel="CO₂ (ppm)")
axes.legend(ncols=4, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
figure.savefig("seasons.png")
