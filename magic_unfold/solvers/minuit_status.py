"""What Minuit's flags mean for the user."""

from iminuit import Minuit


def doubts(minuit: Minuit) -> list[str]:
    """Return a sentence for each reason not to trust a minimum or its errors."""
    status = minuit.fmin
    assert status is not None
    sentences = []
    if not status.is_valid:
        sentences.append("MIGRAD did not converge: do not trust the values.")
    if status.hesse_failed or not status.has_covariance:
        sentences.append("HESSE failed: do not trust the errors.")
    elif status.has_made_posdef_covar or not status.has_accurate_covar:
        sentences.append("The covariance was forced positive definite: do not trust the errors.")
    return sentences
