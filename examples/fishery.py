"""A stock that starts from a sample, grows with the temperature, spawns in spring and is fished in autumn.

The numbers are made up. With `file` and column names in place of the lists, they come from CSV or xlsx files.
"""

import matplotlib.pyplot as plt

import structpop

temperature = {"x": [0, 0.2, 0.4, 0.6, 0.8], "y": [3, 4, 13, 19, 10], "outside": "repeat", "period": 1}
sample = {"over": "length", "edges": [5, 10, 15, 20, 25, 30], "columns": {"number": [310, 160, 75, 40, 15]}}
spawning = {"births": [{"fecundity": "0.004 * length^2 * (length >= 20)", "state": {"length": 3}}]}
fishing = {"survival": "1 - share if length >= mesh else 1"}

stock = structpop.Model(
    time_unit="year",
    parameters={"share": 0.6, "mesh": 25},
    tables={"temperature": temperature},
    populations={
        "perch": {
            "max_age": 12,
            "growth": {"length": "0.03 * temperature(t) * (40 - length)"},
            "mortality": "0.3 + 0.001 * perch * exp(-length / 10)",
            "integrals": {"spawners": "1e-5 * length^3 * (length >= 20)"},
            "initial": {"histogram": sample},
        }
    },
    events=[
        {"at": 0.3, "every": 1, "populations": {"perch": spawning}},
        {"at": 0.75, "every": 1, "populations": {"perch": fishing}},
    ],
)

figure, axes = plt.subplots(layout="constrained")
for mesh in (15, 25, 35):
    run = structpop.run(stock.set(mesh=mesh), until=20, save_every=0.05)
    axes.plot(run["t"], run["spawners"], label=f"{mesh} cm")
axes.set(xlabel="time (year)", ylabel="spawning stock (kg)", yscale="log")
axes.legend(title="smallest fish caught")
figure.savefig("fishery.png")
