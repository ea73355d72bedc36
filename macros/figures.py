"""The paper's three figures, for your own data.

python macros/figures.py [INPUT...]
"""

import sys
from pathlib import Path

from matplotlib import pyplot

import magic_unfold as mu

observation = mu.read(sys.argv[1:] or "data/crab/analysis.toml")
result = mu.compare(observation, method="bertero", e0=300)  # the method of the paper's example
Path("out").mkdir(exist_ok=True)

# Figure 1: the quantities that choose the strength.
mu.plot.scan(result)[0].figure.savefig("out/figure1.pdf")

# Figure 2: the input.
figure, ((a, b), (c, d)) = pyplot.subplots(2, 2, figsize=(10, 7), layout="constrained")
mu.plot.migration(result.spectrum, a)
mu.plot.counts(result, b)
mu.plot.area(result, c)
mu.plot.eigenvalues(result, d)
figure.savefig("out/figure2.pdf")

# Figure 3: the result.
figure, (a, b, c) = pyplot.subplots(1, 3, figsize=(15, 4), layout="constrained")
mu.plot.unfolded(result, a)
mu.plot.sed(result, b)
mu.plot.methods(result, c)
figure.savefig("out/figure3.pdf")
