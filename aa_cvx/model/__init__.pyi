from .losses import LOSSES as LOSSES, Huber as Huber, RowLoss as RowLoss, Squared as Squared
