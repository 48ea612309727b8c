"""Which uncertainty drives the yearly hours of overvoltage?"""

from scipy import stats

import appf_uq as uq

year = uq.example_profiles()
series = uq.TimeSeries(
    uq.example_feeder(),
    {
        "growth": uq.vary("load.*", stats.norm(1, 0.1)),
        "more solar": uq.vary("pvsystem.*:size", stats.uniform(0.8, 0.6)),
        "weather": uq.resample_days(),
    },
    profiles={"load.*": year["demand"], "pvsystem.*": year["sun"]},
    step_minutes=180,  # Coarse, for an answer in seconds.
    tol_pu=1e-4,
)
found = series.sensitivity(output="overvoltage_hours", samples=32, rng=1)
print(found.total.round(2))
print(f"Each index is known to about ±{found.margins['total'].max(axis=None):.1f} or better.")
print("Most of all:", found.dominant["overvoltage_hours"])
