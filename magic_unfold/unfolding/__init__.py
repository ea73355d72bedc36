"""From an observation to flux points.

`unfold` takes one of the `methods`. The likelihood methods fit a `spline` to the counts. The
methods of the `paper` average the response over wide `bins`, and hand Y = M S to the solvers.
Whatever the method, `detection` gives each bin its significance and its limit from the counts, and
`assembly` adds what every `spectrum` has.

Throughout, *photons* are the flux integrated over each fine true bin, per m² per s, and *flux* is
the mean dN/dE in a reported bin. A matrix called ``into`` is 1 where a narrow bin (column) lies in
a wide one (row).
"""
