"""Solving Y = M S, for a distribution of any quantity.

The letters are those of the MAGIC unfolding paper, and its equations are cited by their labels in
the LaTeX source, such as eq13.

Y, K
    The measured distribution and its covariance.
S, T
    The unfolded distribution and its covariance.
M
    The migration matrix, [measured, true]. Its columns add up to 1.
G, H
    M Mᵀ and Mᵀ K⁻¹ M.
D, R
    The gain ∂S/∂Y, and the regularisation matrix M D.
chi0²
    (Y − M S)ᵀ K⁻¹ (Y − M S).
w, i
    The strength, as a weight or as a count of iterations. Larger is weaker.

`solve` checks the `inputs` and makes a `problem` of them. One of the `methods` in the `table`
solves that along a `path` of strengths, `strength` chooses one, and `solution` judges the result.
"""
