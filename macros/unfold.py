"""Step 3: unfold with one of the paper's methods, and fit the correlated points.

python macros/unfold.py [INPUT...]
"""

import sys

import magic_unfold as mu

observation = mu.read(sys.argv[1:] or "data/crab/analysis.toml")

# The bins come from the data, and the strength from Trace(T) = Trace(K).
# To choose by hand, add true_edges=[...], est_range=(80, 8000) or strength=0.1.
spectrum = mu.unfold(observation, method="tikhonov")
print(spectrum)
print(mu.fit_points(spectrum, "log-parabola", e0=300, resolution=False))
mu.save(spectrum, "out/tikhonov.ecsv")
