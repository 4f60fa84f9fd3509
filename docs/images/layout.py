"""Draws layout.png, beside this file."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from unfold import Scenario

SCENARIOS = {
    "7 hexagonal cells, 8 users each": Scenario(transmitters=7, users_per_cell=8),
    "64 scattered transmitters; the 4 strongest serve": Scenario(
        transmitters=64,
        antennas=4,
        users=20,
        layout="scattered",
        serving="strongest:4",
        spacing_m=125,
    ),
}
HEXAGON = np.exp(1j * np.pi * (np.arange(7) + 0.5) / 3) / 3**0.5
SQUARE = np.exp(1j * np.pi * (np.arange(5) + 0.5) / 2) / 2**0.5

figure = Figure(figsize=(10, 5.2), layout="constrained")
for axes, (title, scenario) in zip(figure.subplots(1, 2), SCENARIOS.items(), strict=True):
    positions, serving = scenario.positions(1), scenario.draw(1).link.serving[0].numpy()
    sites, users = positions.transmitters[0], positions.users[0]
    if scenario.layout == "scattered":
        outlines = positions.periods[0] * SQUARE[:, None]
    else:
        outlines = sites + scenario.spacing_m * HEXAGON[:, None]
    user, site = serving.nonzero()
    links = np.stack([users[user], users[user] - positions.offsets()[0, user, site]])
    axes.plot(outlines.real, outlines.imag, color="0.6", linewidth=0.8)
    axes.plot(links.real, links.imag, color="tab:blue", linewidth=0.6, alpha=0.6)
    axes.plot(sites.real, sites.imag, "^", color="tab:red", label="transmitter")
    axes.plot(users.real, users.imag, ".", color="tab:blue", label="user")
    axes.set(title=title, xlabel="x (m)", ylabel="y (m)", aspect="equal")
handles = axes.get_legend_handles_labels()
note = "Lines join users to those that serve them; one that leaves the area wraps around."
figure.legend(*handles, loc="outside lower center", ncols=2, frameon=False, title=note)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
