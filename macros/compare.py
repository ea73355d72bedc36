"""Step 5: all methods side by side, with their spread and the paper's verdict.

python macros/compare.py [INPUT...]
"""

import sys

import magic_unfold as mu

observation = mu.read(sys.argv[1:] or "data/crab/analysis.toml")

result = mu.compare(observation, model="log-parabola", e0=300)
print(result)
mu.save(result, "out/compare")  # open report.html in there
