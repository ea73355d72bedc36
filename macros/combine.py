"""Step 2: combine observations of one spectrum, as MARS does before it unfolds.

python macros/combine.py [INPUT... OUTPUT]
"""

import sys

import magic_unfold as mu

examples = ["data/crab/analysis.toml", "data/tables/analysis.toml", "out/combined.root"]
*inputs, output = sys.argv[1:] or examples

# Counts and exposures add, whatever each input's bins. The parts are kept for joint likelihoods.
combined = mu.read(inputs)
print(combined)
mu.save(combined, output)
