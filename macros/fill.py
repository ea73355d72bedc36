"""Step 1: read the MC and data trees once, into a small file.

python macros/fill.py [CARD OUTPUT]
"""

import sys

import magic_unfold as mu

card, output = sys.argv[1:] or ["data/crab/analysis.toml", "out/filled.root"]

# Fills E_est-E_true-zenith from the MC, and weights the zenith bins by the data's time.
observation = mu.read(card)
print(observation)
mu.save(observation, output)
