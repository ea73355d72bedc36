"""Step 4: forward unfolding, with two models.

python macros/forward.py [INPUT...]
"""

import sys

import magic_unfold as mu

observation = mu.read(sys.argv[1:] or "data/crab/analysis.toml")

# No starting values are needed. For the paper's chi2, add statistic="chi2".
straight = mu.forward(observation, "power-law", e0=300)
curved = mu.forward(observation, "log-parabola", e0=300, minos=True, mc_errors=True)
print(straight, curved, sep="\n\n")
print(f"\nCurvature lowers -2 ln L by {straight.stat - curved.stat:.1f}")
flux, error = curved.integral_flux(300, "30 TeV")
print(f"Flux from 300 GeV to 30 TeV: {flux:.3g} +- {error:.2g} cm-2 s-1")
mu.save(curved, "out/forward.json")
