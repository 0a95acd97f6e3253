from .entry_losses import Bernoulli as Bernoulli, Loss as Loss, Poisson as Poisson
from .losses import LOSSES as LOSSES, Huber as Huber, RowLoss as RowLoss, Squared as Squared
