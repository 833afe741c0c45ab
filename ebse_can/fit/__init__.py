"""A network file from a recording: subspace identification, refined by prediction error."""

from ebse_can.fit.fitted import Fitted, fit_network
from ebse_can.fit.samples import Samples, Signals, read_samples

__all__ = ["Fitted", "Samples", "Signals", "fit_network", "read_samples"]
